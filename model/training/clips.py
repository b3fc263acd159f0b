"""Random labelled clips, rendered or cut from recordings."""

from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatch
from pathlib import Path

import numpy as np
import soxr
from tqdm import tqdm

from formats.audio.waveform import SAMPLE_RATE
from formats.errors import UsageError
from formats.manifest.corpus_pieces import training_pieces
from formats.manifest.dataset import read_pieces
from formats.performance import Array, Performance
from model.core.spec import LevelRule
from model.training.config import RecordedData, RenderedData
from model.training.recordings import CachedRecording, cached_recording, read_score
from model.training.rendering import acoustics, noises
from model.training.rendering.pianos import SampleBank, additive_voice, read_banks
from model.training.rendering.renderer import Piano
from model.training.rendering.scores import Score

_LEAD_IN_S = 2.0
_TYPICAL_LEVEL = 2.0
_DETUNING_SEMITONES = 0.18


@dataclass(frozen=True)
class Clip:
    """Mono audio and its labels, with notes extended by the pedal. `level` is that of the whole recording."""

    audio: Array
    labels: Performance
    level: float = 1.0
    pedal_is_known: bool = True
    levelled_by: float = np.nan
    """The gain removed by level normalisation, in MIDI velocity units; NaN if unknown."""


def _detuning(rng: np.random.Generator) -> float:
    return float(np.clip(rng.normal(0, _DETUNING_SEMITONES), -0.4, 0.4))


def _clip_without_notes(length: int, rng: np.random.Generator) -> Clip:
    """Applause, noise or silence. Level normalisation brings a recording of pure noise up to full level."""
    if rng.random() < 0.4:
        return Clip(noises.applause(length, rng) * np.float32(acoustics.decibels(rng.uniform(-12, 20))), Performance())
    noise = acoustics.coloured_noise(length, max(0, rng.uniform(-0.6, 1.2)), rng) * np.float32(
        rng.choice([0, 0.1, 1, 1])
    )
    return Clip(acoustics.with_faults(noise, rng) if rng.random() < 0.4 else noise, Performance())


class RenderedClips:
    """Samples clips by rendering MIDI excerpts on random pianos, in random rooms."""

    def __init__(self, settings: RenderedData, rooms: Sequence[Array], level_rule: LevelRule = "rms") -> None:
        self._settings, self._rooms, self._level_rule = settings, rooms, level_rule
        self._noises = noises.ActionNoises.from_folder(Path(settings.noises)) if settings.noises else None
        self._scores = [piece.midi for piece in read_pieces(settings.dataset, settings.split)]
        self._parsed: dict[str, Score] = {}
        self._banks = [*read_banks(settings.pianos), *map(SampleBank.from_soundfont, settings.soundfonts)]

    def draw(self, length: int, rng: np.random.Generator) -> Clip:
        """Return a random clip of `length` samples at 16 kHz, already level-normalised."""
        if rng.random() < 0.03:
            return _clip_without_notes(length, rng)
        is_additive = not self._banks or rng.random() < self._settings.additive_share
        voice = additive_voice(rng) if is_additive else self._banks[rng.integers(len(self._banks))].voice(rng)
        piano = Piano(voice, rng, _detuning(rng), self._noises if rng.random() < 0.5 else None)

        attempts = 2 if rng.random() < self._settings.dense_share else 1
        choices = [self._excerpt(length / SAMPLE_RATE, rng) for _ in range(attempts)]
        score, excerpt = max(choices, key=lambda choice: len(choice[1].performance.notes))
        played = excerpt.performance

        audio = piano.render(played, _LEAD_IN_S + length / SAMPLE_RATE, excerpt.pedal_depth)
        # A note's energy is that of about 0.2 s at its opening level.
        energy = 0.2 * np.sum(piano.gains(score.notes.pitch, score.notes.velocity) ** 2)
        level = float(np.sqrt(energy / max(score.end, 1))) or _TYPICAL_LEVEL
        if self._level_rule == "rms":
            # Normalise only halfway, so that a network with no dynamics output can infer velocity from loudness.
            level = float(np.sqrt(_TYPICAL_LEVEL * level))
        audio = acoustics.with_ambience(audio / np.float32(level), self._rooms, 0.9, rng)[-length:]
        labels = played.extended_by_pedal().retimed(shift=-_LEAD_IN_S)
        return Clip(acoustics.with_faults(audio, rng), labels, levelled_by=piano.steps_of(level / _TYPICAL_LEVEL))

    def _excerpt(self, length_s: float, rng: np.random.Generator) -> tuple[Performance, Score]:
        """Return a random piece, and a random excerpt of it with a lead-in."""
        path = self._scores[rng.integers(len(self._scores))]
        if path not in self._parsed:
            self._parsed[path] = read_score(path)
        score = self._parsed[path].varied(rng)
        if self._settings.velocity_spread and rng.random() < 0.7:
            score = score.played_harder(round(rng.normal(-2, self._settings.velocity_spread)))
        return score.performance, score.excerpt(_LEAD_IN_S, length_s, rng)


class RecordedClips:
    """Samples clips from recordings with aligned MIDI, which are decoded once into the folder `cache`."""

    def __init__(
        self,
        settings: RecordedData,
        rooms: Sequence[Array],
        cache: Path,
        level_rule: LevelRule = "rms",
        rate: int = SAMPLE_RATE,
    ) -> None:
        self._settings, self._rooms, self._level_rule = settings, rooms, level_rule
        self._rate = rate
        pieces = [
            piece
            for piece in training_pieces(settings.dataset, settings.split, settings.pattern, settings.where)
            if not any(fnmatch(piece.name, pattern) for pattern in settings.exclude)
        ]
        if not pieces:
            raise UsageError(f"`exclude` leaves no recordings in {settings.dataset}.")
        self._recordings = [
            cached_recording(piece, cache, rate) for piece in tqdm(pieces, "Preparing audio", leave=False, delay=2)
        ]
        sizes = np.array([len(each.labels.pedals) if settings.near_pedal else each.length for each in self._recordings])
        if settings.near_pedal and not sizes.any():
            raise UsageError(f"near_pedal is set, but the MIDI of {settings.dataset} has no pedal.")
        self._probabilities = sizes / sizes.sum()

    def draw(self, length: int, rng: np.random.Generator) -> Clip:
        """Return a random clip of `length` samples, augmented if the settings ask for it."""
        recording = self._recordings[rng.choice(len(self._recordings), p=self._probabilities)]
        if not self._settings.augment:
            return self._cut(recording, length, 0, 0, rng)
        lead_in = SAMPLE_RATE
        tuning = _detuning(rng)
        clip = self._cut(recording, lead_in + length, int(rng.integers(-4, 5)), tuning, rng)
        audio, labels = clip.audio / np.float32(clip.level), clip.labels
        is_overlaid = rng.random() < self._settings.overlay_share
        if is_overlaid:
            # From the same recording, so that both clips map loudness to velocity alike.
            other = self._cut(recording, lead_in + length, int(rng.integers(-7, 8)), tuning, rng)
            audio = (audio + other.audio / np.float32(other.level)) * np.float32(0.75)
            labels = Performance(labels.notes.joined(other.labels.notes))
        audio = acoustics.with_faults(acoustics.with_ambience(audio, self._rooms, 0.4, rng)[lead_in:], rng)
        return Clip(audio, labels.retimed(shift=-lead_in / SAMPLE_RATE), pedal_is_known=not is_overlaid)

    def _cut(
        self, recording: CachedRecording, length: int, semitones: int, tuning: float, rng: np.random.Generator
    ) -> Clip:
        """Cut a random clip and transpose it by resampling, which also changes its tempo but adds no artefacts."""
        speed = 2 ** ((semitones + tuning) / 12)
        span = int(np.ceil(length * speed))
        latest = max(0, recording.length - span)
        start = int(rng.integers(latest + 1))
        if self._settings.near_pedal:
            press = rng.choice(recording.labels.pedals.onset) * self._rate
            start = int(np.clip(press - span * rng.uniform(0.25, 1), 0, latest))
        audio = recording.read(start, span)
        if speed != 1:
            audio = soxr.resample(audio, SAMPLE_RATE * speed, SAMPLE_RATE)
        labels = recording.labels.retimed(1 / speed, -start / self._rate / speed).transposed(semitones)
        audio = np.pad(audio[:length], (0, max(0, length - len(audio))))
        level = recording.tone_level if self._level_rule == "tone" else recording.level
        return Clip(audio, labels.overlapping(-1, length / self._rate + 1), level)
