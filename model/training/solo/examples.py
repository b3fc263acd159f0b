"""Render labelled clips for the solo-piano model: `python -m model.training.solo.examples --help`.

Every source (a group of recordings, a sampled piano or a General MIDI program) belongs to one cross-validation fold,
and a clip mixes only sources of one fold.
"""

import argparse
import csv
import re
import tempfile
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import soxr
from scipy.signal import lfilter
from tqdm import trange

from formats.audio.decoding import read_samples
from formats.audio.media_files import media_files
from formats.audio.waveform import SAMPLE_RATE
from formats.audio.writer import write_audio
from formats.manifest.dataset import read_pieces
from formats.midi import read_midi
from formats.performance import Array, Notes, Performance
from model.training.rendering import acoustics, degradations, fluidsynth, noises
from model.training.rendering.pianos import read_banks
from model.training.rendering.renderer import Piano
from model.training.solo_clips import random_excerpt, random_passage, synthetic_drums, synthetic_speech

FOLDS = 4
CLIP_S = 9
TABLE = "clips.csv"

_TAKE_S = 12
_LENGTH = CLIP_S * SAMPLE_RATE
_SHARES = {
    "recorded_piano": 0.30,
    "sampled_piano": 0.11,
    "midi_piano": 0.05,
    "recorded_other": 0.14,
    "midi_other": 0.19,
    "midi_soloist": 0.10,
    "recorded_soloist": 0.05,
    "band": 0.02,
    "speech": 0.02,
    "noise": 0.02,
}
# General MIDI programs, with the lowest and highest MIDI pitch that the real instrument plays.
_PIANOS = dict.fromkeys((0, 1, 3), (21, 108))
_PLUCKED = {6: (29, 89), 24: (40, 81), 25: (40, 81), 26: (40, 81), 27: (40, 81), 46: (28, 100)}
_SOLOISTS = {
    **{40: (55, 96), 41: (48, 84), 42: (36, 76), 43: (28, 60), 52: (48, 79), 53: (48, 79), 54: (48, 79)},
    **{56: (54, 82), 57: (40, 72), 60: (41, 77), 65: (49, 80), 66: (44, 75), 68: (58, 89), 69: (52, 81)},
    **{70: (34, 72), 71: (50, 89), 73: (60, 96), 74: (60, 91)},
}
_OTHERS = dict.fromkeys((4, 5, 7, 8, 11, 12, 15, 16, 19, 21, 22, 32, 45, 48, 61, 80, 88, 104, 105, 107), (36, 96))


@dataclass(frozen=True)
class _Source:
    group: str
    fold: int
    audio: Array
    notes: Notes | None = None


def recording_folds(folders: Sequence[Path]) -> dict[Path, tuple[str, int]]:
    """Return each recording's group and fold. Files whose names start with one word, such as `guitar_`, are a group."""
    paths = [folder / name for folder in folders for name in media_files(str(folder))]
    groups = [re.split(r"[\W_]", path.stem)[0].removesuffix("s") for path in paths]
    folds = {group: index % FOLDS for index, group in enumerate(sorted(set(groups)))}
    return {path: (group, folds[group]) for path, group in zip(paths, groups, strict=True)}


def _recordings(folders: Sequence[Path]) -> list[_Source]:
    sources = []
    for path, (group, fold) in recording_folds(folders).items():
        midi = path.with_suffix(".mid")
        sources.append(_Source(group, fold, read_samples(path), read_midi(midi).notes if midi.exists() else None))
    return sources


def _in_range(notes: Notes, lowest: int, highest: int) -> Notes:
    """Move the notes outside a pitch range into it, by octaves."""
    octaves = np.ceil((lowest - notes.pitch).clip(0) / 12) - np.ceil((notes.pitch - highest).clip(0) / 12)
    return replace(notes, pitch=notes.pitch + 12 * octaves.astype(notes.pitch.dtype))


def _play(passages: Sequence[Notes], programs: Sequence[int], soundfont: str) -> Iterator[Array]:
    """Play each passage on its program, in one run of fluidsynth."""
    notes = Notes.of()
    for index, passage in enumerate(passages):
        notes = notes.joined(passage.retimed(shift=index * _TAKE_S))
    audio = fluidsynth.play(Performance(notes), soundfont, programs, _TAKE_S)
    for index in range(len(programs)):
        take = audio[index * _TAKE_S * SAMPLE_RATE :][: _LENGTH + SAMPLE_RATE]
        yield np.pad(take, (0, _LENGTH + SAMPLE_RATE - len(take)))


def _unit(audio: Array) -> Array:
    return (audio / acoustics.rms(audio)).astype(np.float32)


class _Clips:
    def __init__(self, arguments: argparse.Namespace, rng: np.random.Generator) -> None:
        self._rng = rng
        self._rooms = acoustics.read_rooms(arguments.rooms)
        self._banks = read_banks(arguments.sampled_pianos)
        self._scores = [read_midi(piece.midi) for piece in read_pieces(arguments.scores, "train")[::6]]
        self._sources: dict[str, list[_Source]] = defaultdict(list)
        self._sources["recorded_piano"] = _recordings(arguments.pianos)
        self._sources["recorded_other"] = _recordings(arguments.other_music)
        self._speech = [synthetic_speech(rng) for _ in range(30)]
        for soundfont in arguments.soundfonts:
            self._add_takes("midi_piano", [0, 0, 0, 1, 3] * 4, soundfont)
            self._add_takes("midi_other", [*[6, 24] * 8, *[*_PLUCKED] * 4, *_SOLOISTS, *_OTHERS], soundfont)
            self._add_soloists([*_SOLOISTS] * 3, soundfont)

    def _add_takes(self, category: str, programs: list[int], soundfont: str) -> None:
        ranges = _PIANOS | _PLUCKED | _SOLOISTS | _OTHERS
        passages = [_in_range(random_passage(self._scores, 0, self._rng), *ranges[program]) for program in programs]
        for index, program in enumerate(programs):
            if program == 6:  # A harpsichord has no dynamics.
                passages[index] = replace(passages[index], velocity=np.full_like(passages[index].velocity, 80))
        for program, take in zip(programs, _play(passages, programs, soundfont), strict=True):
            if acoustics.rms(take) > 1e-5:
                self._sources[category].append(_Source(f"program {program}", program % FOLDS, take))

    def _add_soloists(self, programs: list[int], soundfont: str) -> None:
        """Each soloist plays a legato line of the recorded piano's own notes, so that the two are in harmony."""
        rng, passages, accompaniments = self._rng, [], []
        for program in programs:
            piano = self._pick("recorded_piano", program % FOLDS)
            start = int(rng.integers(max(1, len(piano.audio) - _LENGTH - SAMPLE_RATE)))
            notes = (piano.notes or random_passage(self._scores, 0, rng)).retimed(shift=-start / SAMPLE_RATE)
            lengths = rng.uniform(0.15, 0.6) * rng.choice([1, 1, 2, 4], 70)
            edges = np.append(0, np.cumsum(lengths))
            edges = edges[edges < _TAKE_S - 1.5]
            nearest = np.abs(notes.onset - edges[:-1, None] + rng.normal(0, 0.05, (len(edges) - 1, len(notes))))
            line = Notes.of(edges[:-1], edges[1:], notes.pitch[nearest.argmin(1)], rng.integers(65, 95, len(nearest)))
            passages.append(_in_range(line, *_SOLOISTS[program]))
            accompaniments.append(np.resize(piano.audio[start:], _LENGTH + SAMPLE_RATE))
        for program, take, piano_audio in zip(
            programs, _play(passages, programs, soundfont), accompaniments, strict=True
        ):
            if acoustics.rms(take) > 1e-5:
                soloist = _unit(acoustics.in_room(take, self._rooms, rng.uniform(-3, 10), rng))
                mix = _unit(piano_audio) + soloist * acoustics.decibels(rng.uniform(-4, 6))
                self._sources["midi_soloist"].append(_Source(f"program {program}", program % FOLDS, _unit(mix)))

    def _pick(self, category: str, fold: int | None = None) -> _Source:
        """A group of recordings is drawn in proportion to the square root of its size."""
        sources = [each for each in self._sources[category] if each.fold == fold] or self._sources[category]
        groups = [source.group for source in sources]
        odds = np.array([groups.count(group) ** -0.5 if category.startswith("recorded") else 1 for group in groups])
        return sources[self._rng.choice(len(sources), p=odds / odds.sum())]

    def draw(self, category: str) -> _Source:
        rng, fold = self._rng, int(self._rng.integers(FOLDS))
        if category in self._sources:
            source = self._pick(category)
            audio = random_excerpt([source.audio], _LENGTH, rng, 0.15 if category == "recorded_other" else 0.1)
            return replace(source, audio=audio)
        if category == "sampled_piano":
            bank = int(rng.integers(len(self._banks)))
            played = Performance(random_passage(self._scores, 0, rng))
            audio = Piano(self._banks[bank].voice(rng), rng, rng.normal(0, 0.15)).render(played, CLIP_S)
            return _Source(f"bank {bank}", bank % FOLDS, audio)
        if category == "recorded_soloist":
            source = self.draw("recorded_other")
            return replace(source, audio=source.audio + self._accompaniment(source.fold) * rng.uniform(0.5, 1.2))
        if category == "band":
            source = self.draw("midi_other")
            drums = synthetic_drums(_LENGTH, rng) * rng.uniform(0.2, 0.7)
            return replace(source, audio=self._accompaniment(source.fold) + source.audio * rng.uniform(0.3, 1) + drums)
        if category == "speech":
            speech = random_excerpt(self._speech, _LENGTH, rng, 0.2)
            return _Source(category, fold, speech + self._accompaniment(fold) * rng.choice([0, 0, 0.5]))
        if rng.random() < 0.6:
            return _Source(category, fold, noises.applause(_LENGTH, rng))
        return _Source(category, fold, acoustics.coloured_noise(_LENGTH, rng.uniform(0, 1.5), rng))

    def _accompaniment(self, fold: int) -> Array:
        return random_excerpt([self._pick("recorded_piano", fold).audio], _LENGTH, self._rng, 0.02)


def _recorded(audio: Array, category: str, rooms: Sequence[Array], rng: np.random.Generator) -> Array:
    """Apply a random room, microphone and faults. All categories get the same ones, so that none is a cue."""
    audio = _unit(audio)
    is_real = category.startswith("recorded") or category == "midi_soloist"
    if is_real and rng.random() < 0.25:
        return audio
    if rng.random() < 0.12:
        audio = _detuned(audio, rng)
    audio = acoustics.with_ambience(audio, rooms, 0.35 if is_real else 0.8, rng)
    if rng.random() < 0.3:
        hertz = np.geomspace(40, 8000, 9)
        audio = acoustics.filtered(audio, hertz, rng.normal(0, 3, 9) + rng.normal(1, 2.5) * np.log2(hertz / 500))
    if rng.random() < 0.2:
        audio = _compressed(_unit(audio), rng)
    audio = acoustics.with_faults(_unit(audio), rng)
    if rng.random() < 0.1:
        audio = degradations.band_limited(audio, rng.uniform(80, 350), rng.uniform(2000, 5000))
    if rng.random() < 0.1:
        audio = degradations.with_noise(audio, rng.uniform(6, 25), rng.uniform(0, 0.7), rng)
    return _through_mp3(audio, rng) if rng.random() < 0.12 else audio


def _detuned(audio: Array, rng: np.random.Generator) -> Array:
    """Imitate unisons that are out of tune, or the wow of a tape or disc."""
    if rng.random() < 0.5:
        other = soxr.resample(audio, SAMPLE_RATE * 2 ** (rng.uniform(2, 8) / 1200), SAMPLE_RATE)
        return _unit(audio + rng.uniform(0.3, 0.8) * np.pad(other, (len(audio) - len(other), 0)))
    time, hertz = np.arange(len(audio)) / SAMPLE_RATE, rng.uniform(0.5, 2)
    delay_s = rng.uniform(0.0005, 0.003) / (2 * np.pi * hertz) * np.sin(2 * np.pi * hertz * time)
    fine = soxr.resample(audio, SAMPLE_RATE, 4 * SAMPLE_RATE)
    return _unit(np.interp((time + delay_s) * 4 * SAMPLE_RATE, np.arange(len(fine)), fine))


def _compressed(audio: Array, rng: np.random.Generator) -> Array:
    """Imitate a compressor, or a phone's automatic gain control."""
    pole = np.exp(-1 / (SAMPLE_RATE * np.exp(rng.uniform(np.log(0.03), np.log(0.6)))))
    power = lfilter([1 - pole], [1, -pole], np.square(audio), zi=[1.0])[0]
    return _unit(audio * (power + rng.uniform(0.02, 0.5)) ** -rng.uniform(0.2, 0.45))


def _through_mp3(audio: Array, rng: np.random.Generator) -> Array:
    with tempfile.TemporaryDirectory() as folder:
        write_audio(Path(folder, "clip.mp3"), audio, bit_rate=int(rng.choice([16_000, 24_000, 32_000])))
        return read_samples(Path(folder, "clip.mp3"))[: len(audio)]


def main(argv: Sequence[str] | None = None) -> None:
    """Write 9 s clips, and a table of their categories, groups and folds, into the folder that `--output` names."""
    parser = argparse.ArgumentParser(description="Render labelled clips for the solo-piano model.")
    parser.add_argument("--pianos", required=True, nargs="+", type=Path, help="folders of real solo piano, with MIDI")
    parser.add_argument("--other_music", required=True, nargs="+", type=Path, help="folders of other real music")
    parser.add_argument("--sampled_pianos", required=True, help="a folder of sample banks")
    parser.add_argument("--scores", required=True, help="MIDI to play, as a table in MAESTRO's columns")
    parser.add_argument("--soundfonts", required=True, nargs="+", help="General MIDI SoundFonts")
    parser.add_argument("--rooms", help="a folder of room impulse responses")
    parser.add_argument("--output", required=True, type=Path, help="the folder to fill")
    parser.add_argument("--clips", type=int, default=4000)
    arguments = parser.parse_args(argv)
    rng = np.random.default_rng(0)
    clips, rooms = _Clips(arguments, rng), acoustics.read_rooms(arguments.rooms)
    arguments.output.mkdir(parents=True, exist_ok=True)
    with (arguments.output / TABLE).open("w", newline="", buffering=1) as file:
        table = csv.writer(file)
        table.writerow(("file", "category", "group", "fold"))
        for index in trange(arguments.clips, desc="Rendering", mininterval=5):
            category = str(rng.choice(list(_SHARES), p=list(_SHARES.values())))
            clip = clips.draw(category)
            write_audio(arguments.output / f"{index}.wav", _recorded(clip.audio, category, rooms, rng))
            table.writerow((f"{index}.wav", category, clip.group, clip.fold))


if __name__ == "__main__":
    main()
