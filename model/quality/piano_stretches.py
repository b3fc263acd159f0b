"""Where the solo piano is in a recital or a lesson.

The classifier says where other sounds are, to a second or so. Whether notes are sounding then places each edge.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter

from formats.audio.waveform import SAMPLE_RATE, Waveform
from formats.performance import Array
from model.core.runtime import core_count, core_pool
from model.inference.level import FRAME_SAMPLES, frame_measures, tone_level
from model.quality.piano_solo import WINDOW_S, hear_windows

_FRAME_S = FRAME_SAMPLES / SAMPLE_RATE
_FRAMES_PER_STEP = 6
_WINDOWS_PER_TASK = 64
_MOST_EVIDENCE, _COST_OF_A_CUT = 3.0, 5.0
# Against the level of the recording's notes.
_TOO_QUIET_TO_JUDGE, _INAUDIBLE = 10 ** (-32 / 10), 10 ** (-55 / 10)
_DIED_AWAY = 10 ** (-42 / 10)
_TONAL_SHARE = 0.3
_EDGE_REACH_S, _LONGEST_DECAY_S = 1.0, 8.0
_LEAD_S, _TAIL_S = 0.3, 0.25
_CHAPTER_REACH_S, _LONGEST_REST_IN_A_CHAPTER_S = 2.0, 30.0


@dataclass(frozen=True)
class Stretch:
    start_s: float
    end_s: float
    score: float
    title: str = ""


def piano_stretches(
    waveform: Waveform,
    silence_s: float,
    chapters: Sequence[tuple[float, str]] = (),
    on_progress: Callable[[float], None] = lambda seconds: None,
) -> list[Stretch]:
    """`chapters` are starts and titles. Within one, a silence is a rest."""
    measures = np.concatenate([frame_measures(block) for block in waveform.blocks(256 * FRAME_SAMPLES)], axis=1)
    if not measures.size:
        return []
    power, usual = measures[0], tone_level(measures, waveform.rms) ** 2
    chance, is_judged = _chances(waveform, len(power), usual, on_progress)
    odds = np.clip(np.log((chance + 1e-6) / (1 - chance + 1e-6)), -_MOST_EVIDENCE, _MOST_EVIDENCE) * is_judged
    is_piano = np.repeat(_likeliest_states(odds[::_FRAMES_PER_STEP]), _FRAMES_PER_STEP)[: len(power)]
    sounds = _notes_sound(measures, usual)
    marks = _chapter_frames(chapters, power)
    spans: list[tuple[int, int]] = []
    for first, stop in _runs(is_piano):
        first, stop = _widened(first, stop, sounds, power)
        spans += _between_silences(max(first, spans[-1][1] if spans else 0), stop, sounds, silence_s, marks)
    louder = (first + np.flatnonzero(power[first:stop] > _DIED_AWAY * usual) for first, stop in spans)
    spans = [(int(frames[0]), int(frames[-1]) + 1) for frames in louder if len(frames)]
    stretches: list[Stretch] = []
    for (first, stop), following in zip(spans, [*(first for first, _ in spans[1:]), np.inf], strict=False):
        judged = chance[first:stop][is_judged[first:stop]]
        if len(judged) and judged.mean() >= 0.5:
            start_s = max(first * _FRAME_S - _LEAD_S, stretches[-1].end_s if stretches else 0)
            end_s = min(stop * _FRAME_S + _TAIL_S, max(stop, following - 1) * _FRAME_S, waveform.duration_s)
            titles = [title for time, title in sorted(chapters) if time <= (start_s + end_s) / 2]
            stretches.append(Stretch(start_s, end_s, float(judged.mean()), titles[-1] if titles else ""))
    return stretches


def _chances(
    waveform: Waveform, frames: int, usual: float, on_progress: Callable[[float], None]
) -> tuple[Array, Array]:
    """For each frame, the chance of solo piano in the window around it, and whether that was loud enough to tell."""
    size = min(WINDOW_S * SAMPLE_RATE, len(waveform))
    centres = (np.arange(0, frames, _FRAMES_PER_STEP) + _FRAMES_PER_STEP // 2) * FRAME_SAMPLES
    starts = np.clip(centres - size // 2, 0, len(waveform) - size)
    heard = []
    parts = np.split(starts, range(_WINDOWS_PER_TASK, len(starts), _WINDOWS_PER_TASK))
    for chances, levels in core_pool(core_count()).map(lambda part: hear_windows(waveform, part, size), parts):
        heard.append(np.stack([chances[:, 0], levels**2 > _TOO_QUIET_TO_JUDGE * usual]))
        on_progress(len(levels) * _FRAMES_PER_STEP * _FRAME_S)
    chance, is_judged = np.repeat(np.concatenate(heard, axis=1), _FRAMES_PER_STEP, axis=1)[:, :frames]
    return chance, is_judged > 0


def _likeliest_states(odds: Array) -> Array:
    """Piano or not, by Viterbi, so that a cough or one odd chord cuts nothing. A tie goes to piano."""
    lead, leads = 0.0, []
    for evidence in odds.tolist():
        lead = min(max(lead, -_COST_OF_A_CUT), _COST_OF_A_CUT) + evidence + 1e-3
        leads.append(lead)
    states = [lead > 0]
    for lead in reversed(leads[:-1]):
        states.append(lead > 0 if abs(lead) > _COST_OF_A_CUT else states[-1])
    return np.array(states[::-1])


def _notes_sound(measures: Array, usual: float) -> Array:
    """Hum is tonal too, so what does not rise above a floor that is far below the music counts as silence."""
    power, share = measures
    floor = np.percentile(power, 1)
    is_audible = power > max(_INAUDIBLE * usual, 2 * floor if floor < _TOO_QUIET_TO_JUDGE * usual else 0)
    sounds: Array = median_filter((share > _TONAL_SHARE) & is_audible, 3)
    return sounds


def _runs(mask: Array) -> list[tuple[int, int]]:
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def _widened(first: int, stop: int, sounds: Array, power: Array) -> tuple[int, int]:
    """A window with any other sound in it is not piano, so the notes go on beyond, and the last chord dies away."""
    reach = round(_EDGE_REACH_S / _FRAME_S)
    earliest, edge = max(0, first - reach), stop
    while first > earliest and sounds[first - 1]:
        first -= 1
    while stop < min(len(sounds), edge + _LONGEST_DECAY_S / _FRAME_S) and sounds[stop]:
        if stop >= edge + reach and power[stop] > 1.5 * power[max(0, stop - 4) : stop].max():
            break
        stop += 1
    return first, stop


def _chapter_frames(chapters: Sequence[tuple[float, str]], power: Array) -> list[int]:
    """Chapters are typed to the second at best, so each moves to the quietest moment near it."""
    reach, frames = round(_CHAPTER_REACH_S / _FRAME_S), []
    for frame in sorted(round(time / _FRAME_S) for time, _ in chapters):
        if reach < frame < len(power) - reach:
            near = np.arange(frame - reach, frame + reach + 1)
            frames.append(int(near[np.argmin(np.log(power[near] + 1e-20) + np.abs(near - frame) / reach)]))
    return frames


def _between_silences(
    first: int, stop: int, sounds: Array, silence_s: float, marks: list[int]
) -> list[tuple[int, int]]:
    longest_rest = (max(silence_s, _LONGEST_REST_IN_A_CHAPTER_S) if marks else silence_s) / _FRAME_S
    spans: list[tuple[int, int]] = []
    for start, end in itertools.pairwise([first, *(mark for mark in marks if first < mark < stop), stop]):
        own: list[tuple[int, int]] = []
        for begin, finish in ((start + a, start + b) for a, b in _runs(sounds[start:end])):
            own[-1:] = (
                [(own[-1][0], finish)] if own and begin - own[-1][1] < longest_rest else [*own[-1:], (begin, finish)]
            )
        spans += own
    return spans
