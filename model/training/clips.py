"""Random labelled clips, rendered or cut from recordings."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import soxr
from tqdm import tqdm

from formats.audio.waveform import SAMPLE_RATE
from formats.errors import UsageError
from formats.manifest.dataset import read_pieces
from formats.performance import Array, Performance
from model.training.config import RecordedData, RenderedData
from model.training.recordings import cached_recording, read_score
from model.training.rendering import acoustics
from model.training.rendering.pianos import SampleBank, additive_voice
from model.training.rendering.renderer import Piano
from model.training.rendering.scores import Score

_LEAD_IN_S = 2.0
_USUAL_LEVEL = 2.0
_DETUNING_SEMITONES = 0.18


@dataclass(frozen=True)
class Clip:
    """Audio, with labels that are extended by the pedal. `level` is the RMS of the whole recording."""

    audio: Array
    labels: Performance
    level: float = 1.0
    pedal_is_known: bool = True


def _detuning(rng: np.random.Generator) -> float:
    return float(np.clip(rng.normal(0, _DETUNING_SEMITONES), -0.4, 0.4))


def _clip_without_notes(length: int, rng: np.random.Generator) -> Clip:
    """A recording of nothing but hiss reaches the network at full level, and one of silence as zeros."""
    noise = acoustics.coloured_noise(length, max(0, rng.uniform(-0.6, 1.2)), rng) * np.float32(
        rng.choice([0, 0.1, 1, 1])
    )
    return Clip(acoustics.with_faults(noise, rng) if rng.random() < 0.4 else noise, Performance())


class RenderedClips:
    def __init__(self, settings: RenderedData, rooms: Sequence[Array]) -> None:
        self._settings, self._rooms = settings, rooms
        self._scores = [piece.midi for piece in read_pieces(settings.dataset, settings.split)]
        self._parsed: dict[str, Score] = {}
        folders = sorted(path for path in Path(settings.pianos).glob("*") if path.is_dir()) if settings.pianos else []
        if settings.pianos and not folders:
            raise UsageError(f"{settings.pianos} should hold one folder of samples for each piano.")
        self._banks = [*map(SampleBank.from_folder, folders), *map(SampleBank.from_soundfont, settings.soundfonts)]

    def draw(self, length: int, rng: np.random.Generator) -> Clip:
        if rng.random() < 0.02:
            return _clip_without_notes(length, rng)
        is_additive = not self._banks or rng.random() < self._settings.additive_share
        voice = additive_voice(rng) if is_additive else self._banks[rng.integers(len(self._banks))].voice(rng)
        piano = Piano(voice, rng, _detuning(rng))

        attempts = 2 if rng.random() < self._settings.dense_share else 1
        choices = [self._excerpt(length / SAMPLE_RATE, rng) for _ in range(attempts)]
        score, excerpt = max(choices, key=lambda choice: len(choice[1].performance.notes))
        played = excerpt.performance

        audio = piano.render(played, _LEAD_IN_S + length / SAMPLE_RATE, excerpt.pedal_depth)
        # A note's energy is that of about 0.2 s at its opening level.
        energy = 0.2 * np.sum(piano.gains(score.notes.pitch, score.notes.velocity) ** 2)
        # Only halfway to the piece's own level: the more loudness says about velocity, the steadier the dynamics.
        level = np.sqrt(_USUAL_LEVEL * np.sqrt(energy / max(score.end, 1))) or 1.0
        audio = acoustics.with_ambience(audio / np.float32(level), self._rooms, 0.9, rng)[-length:]
        return Clip(acoustics.with_faults(audio, rng), played.extended_by_pedal().retimed(shift=-_LEAD_IN_S))

    def _excerpt(self, length_s: float, rng: np.random.Generator) -> tuple[Performance, Score]:
        """A whole piece, and a part of it."""
        path = self._scores[rng.integers(len(self._scores))]
        if path not in self._parsed:
            self._parsed[path] = read_score(path)
        score = self._parsed[path].varied(rng)
        return score.performance, score.excerpt(_LEAD_IN_S, length_s, rng)


class RecordedClips:
    def __init__(self, settings: RecordedData, rooms: Sequence[Array], cache: Path) -> None:
        self._settings, self._rooms = settings, rooms
        pieces = read_pieces(settings.dataset, settings.split, settings.pattern)
        self._recordings = [
            cached_recording(piece, cache) for piece in tqdm(pieces, "Preparing audio", leave=False, delay=2)
        ]
        sizes = np.array([len(each.labels.pedals) if settings.near_pedal else each.length for each in self._recordings])
        if settings.near_pedal and not sizes.any():
            raise UsageError(f"near_pedal is set, but the MIDI of {settings.dataset} has no pedal.")
        self._odds = sizes / sizes.sum()

    def draw(self, length: int, rng: np.random.Generator) -> Clip:
        if not self._settings.augment:
            return self._cut(length, 0, 0, rng)
        lead_in = SAMPLE_RATE
        tuning = _detuning(rng)
        clip = self._cut(lead_in + length, int(rng.integers(-4, 5)), tuning, rng)
        audio, labels = clip.audio / np.float32(clip.level), clip.labels
        is_overlaid = rng.random() < self._settings.overlay_share
        if is_overlaid:
            other = self._cut(lead_in + length, int(rng.integers(-7, 8)), tuning, rng)
            audio = (audio + other.audio / np.float32(other.level)) * np.float32(0.75)
            labels = Performance(labels.notes.joined(other.labels.notes))
        audio = acoustics.with_faults(acoustics.with_ambience(audio, self._rooms, 0.4, rng)[lead_in:], rng)
        return Clip(audio, labels.retimed(shift=-lead_in / SAMPLE_RATE), pedal_is_known=not is_overlaid)

    def _cut(self, length: int, semitones: int, tuning: float, rng: np.random.Generator) -> Clip:
        """Pitch and tempo change together, as on tape, which leaves no artefacts."""
        recording = self._recordings[rng.choice(len(self._recordings), p=self._odds)]
        speed = 2 ** ((semitones + tuning) / 12)
        span = int(np.ceil(length * speed))
        latest = max(0, recording.length - span)
        start = int(rng.integers(latest + 1))
        if self._settings.near_pedal:
            press = rng.choice(recording.labels.pedals.onset) * SAMPLE_RATE
            start = int(np.clip(press - span * rng.uniform(0.25, 1), 0, latest))
        audio = recording.read(start, span)
        if speed != 1:
            audio = soxr.resample(audio, SAMPLE_RATE * speed, SAMPLE_RATE)
        labels = recording.labels.retimed(1 / speed, -start / SAMPLE_RATE / speed).transposed(semitones)
        audio = np.pad(audio[:length], (0, max(0, length - len(audio))))
        return Clip(audio, labels.overlapping(-1, length / SAMPLE_RATE + 1), recording.level)
