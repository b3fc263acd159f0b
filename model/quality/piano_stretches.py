"""Find the stretches of solo piano in a recital or a lesson.

The solo-piano probability locates other sounds to about a second. Each edge then moves to where notes start or end.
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
from model.quality.non_piano import is_piano_path, true_runs
from model.quality.piano_solo import WINDOW_S, hear_windows

_FRAME_S = FRAME_SAMPLES / SAMPLE_RATE
_FRAMES_PER_STEP = 6
_WINDOWS_PER_TASK = 64
# Power, relative to that of the recording's notes.
_TOO_QUIET_TO_JUDGE, _INAUDIBLE = 10 ** (-32 / 10), 10 ** (-55 / 10)
_DIED_AWAY = 10 ** (-42 / 10)
_TONAL_SHARE = 0.3
_EDGE_REACH_S, _LONGEST_DECAY_S = 1.0, 8.0
_SLOWEST_DECAY_DB_PER_S = 1.5
_LEAD_S, _TAIL_S = 0.3, 0.25
_CHAPTER_REACH_S, _LONGEST_REST_IN_A_CHAPTER_S = 2.0, 30.0


@dataclass(frozen=True)
class Stretch:
    """Solo piano from `start_s` to `end_s`, with its mean probability as `score`, and its chapter's `title`."""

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
    """Return the stretches of solo piano in 16 kHz audio, in order.

    A silence of `silence_s` seconds ends a stretch. `chapters` are (start in seconds, title); each start does too,
    and within a chapter only a silence of 30 s does. `on_progress` is told the seconds of audio in each finished part.
    """
    measures = np.concatenate([frame_measures(block) for block in waveform.blocks(256 * FRAME_SAMPLES)], axis=1)
    if not measures.size:
        return []
    power, usual = measures[0], tone_level(measures, waveform.rms) ** 2
    chance, is_judged = _chances(waveform, len(power), usual, on_progress)
    steps = slice(None, None, _FRAMES_PER_STEP)
    path = is_piano_path(chance[steps], is_judged[steps], WINDOW_S / (_FRAMES_PER_STEP * _FRAME_S))
    is_piano = np.repeat(path, _FRAMES_PER_STEP)[: len(power)]
    sounds = _notes_sound(measures, usual)
    marks = _chapter_frames(chapters, power)
    spans: list[tuple[int, int]] = []
    for first, stop in true_runs(is_piano):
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
    """For each frame, the probability of solo piano around it, and whether the audio is loud enough to judge."""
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


def _notes_sound(measures: Array, usual: float) -> Array:
    """Hum is tonal too, so what does not rise above a floor that is far below the music counts as silence."""
    power, share = measures
    floor = np.percentile(power, 1)
    is_audible = power > max(_INAUDIBLE * usual, 2 * floor if floor < _TOO_QUIET_TO_JUDGE * usual else 0)
    sounds: Array = median_filter((share > _TONAL_SHARE) & is_audible, 3)
    return sounds


def _widened(first: int, stop: int, sounds: Array, power: Array) -> tuple[int, int]:
    """Extend a run over adjacent notes and the last chord's decay, since any other sound fails a whole window."""
    reach = round(_EDGE_REACH_S / _FRAME_S)
    earliest, edge = max(0, first - reach), stop
    while first > earliest and sounds[first - 1]:
        first -= 1
    while stop < min(len(sounds), edge + _LONGEST_DECAY_S / _FRAME_S) and sounds[stop]:
        if stop >= edge + reach and power[stop] > 1.5 * power[max(0, stop - 4) : stop].max():
            break
        stop += 1
    if stop > edge + 2 * reach:
        # A tone that holds its level is another instrument, not a decay.
        fall_db = 10 * np.log10(power[edge : edge + reach].mean() / power[stop - reach : stop].mean())
        if fall_db < _SLOWEST_DECAY_DB_PER_S * (stop - reach - edge) * _FRAME_S:
            stop = edge + reach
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
        for begin, finish in ((start + a, start + b) for a, b in true_runs(sounds[start:end])):
            if own and begin - own[-1][1] < longest_rest:
                own[-1] = (own[-1][0], finish)
            else:
                own.append((begin, finish))
        spans += own
    return spans
