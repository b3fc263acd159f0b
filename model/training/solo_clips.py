"""Training clips for the spectrogram network: real and rendered pianos and other music, speech, applause and noise."""

import functools
import shutil
import subprocess
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import soxr
from scipy.signal import lfilter

from formats.audio.decoding import read_samples
from formats.audio.waveform import SAMPLE_RATE
from formats.errors import UsageError
from formats.manifest.dataset import read_pieces
from formats.midi import read_midi
from formats.performance import Array, Notes, Performance
from model.training.batches import clip_sources
from model.training.config import TrainingConfig
from model.training.rendering import acoustics, degradations, fluidsynth, noises
from model.training.rendering.pianos import read_banks
from model.training.rendering.renderer import Piano

# Programs 0 to 3 are acoustic and electric grands; from 120 up they are sound effects.
_INSTRUMENTS = range(4, 120)
# Plucked strings are the commonest thing to be taken for a piano, so they are drawn more often.
_PLUCKED = (6, 6, 6, 24, 24, 24, 25, 25, 26, 27, 46)
_BOWED_AND_BLOWN = (40, 41, 42, 48, 49, 52, 56, 57, 60, 65, 66, 68, 71, 73)
_BASSES = (32, 33, 34, 35)
_APPLAUSE = 126
_TAKE_S = 12
_VOICES = ("en-us", "en-gb", "de", "fr", "es", "it", "ru", "pt")
_SYLLABLES = [
    start + vowel + end
    for start in ["", *"bdfghklmnprstvw", "sh", "th"]
    for vowel in "aeiou"
    for end in ["", "", *"nrstl"]
]


class SoloClips:
    """A source of random clips of each of the spectrogram network's `KINDS`."""

    def __init__(
        self,
        config: TrainingConfig,
        soundfonts: Sequence[str],
        rng: np.random.Generator,
        other_music: Mapping[Path, Array] | None = None,
        pianos: Mapping[Path, Array] | None = None,
    ) -> None:
        """`other_music` and `pianos` map the paths of real recordings to their samples at 16 kHz."""
        self._real = {"other": dict(other_music or {}), "piano": dict(pianos or {})}
        self.heard: set[Path] = set()
        """The real recordings in the latest clip."""
        self._speech = [synthetic_speech(rng) for _ in range(80)]
        self._rng, self._rooms = rng, acoustics.read_rooms(config.rooms)
        self._pianos = clip_sources(config)
        weights = np.array([data.weight for data in config.data])
        self._odds = weights / weights.sum()
        rendered = next(data for data in config.data if data.kind == "rendered")
        self._scores = [read_midi(piece.midi) for piece in read_pieces(rendered.dataset, rendered.split)[::8]]
        programs = [*_INSTRUMENTS, *_PLUCKED * 3, *_BOWED_AND_BLOWN * 2]
        self._instruments = [take for font in soundfonts for take in self._takes(font, programs)]
        self._basses = [take for font in soundfonts for take in self._takes(font, _BASSES, transpose=-24)]
        self._grands = [take for font in soundfonts for take in self._takes(font, [0, 0, 1] * 5)]
        self._banks = read_banks(rendered.pianos)
        self._applause = [
            fluidsynth.play(Performance(Notes.of([0], [_TAKE_S], [60], [100])), font, [_APPLAUSE])
            for font in soundfonts
        ]

    def draw(self, kind: str, length: int) -> Array:
        """Return `length` samples of `kind` at 16 kHz. Any kind may sound like an old disc, so that is no cue."""
        self.heard = set()
        audio, rng = self._clean(kind, length), self._rng
        if rng.random() < 0.12:
            audio = degradations.band_limited(audio, rng.uniform(80, 300), rng.uniform(2000, 5000))
            audio = degradations.with_noise(audio, rng.uniform(8, 30), rng.uniform(0, 0.6), rng)
        return audio

    def _clean(self, kind: str, length: int) -> Array:
        rng, cut = self._rng, functools.partial(random_excerpt, length=length, rng=self._rng)
        if kind == "piano":
            # The passages that the other instruments play, so that slow, sparse music is no cue.
            if self._banks and rng.random() < 0.12:
                voice = self._banks[rng.integers(len(self._banks))].voice(rng)
                take = Piano(voice, rng).render(
                    Performance(random_passage(self._scores, 0, rng)), 2 * length / SAMPLE_RATE
                )
                if acoustics.rms(take) > 1e-5:
                    return self._recorded(cut([take], octaves=0.05))
            # The SoundFonts' own pianos keep the classifier from learning the synthesiser instead of the instrument.
            return self._recorded(cut(self._grands)) if rng.random() < 0.1 else self._piano(length)
        if kind == "speech":
            return self._recorded(cut(self._speech))
        if kind == "noise":
            if rng.random() < 0.4:
                return self._recorded(noises.applause(length, rng))
            choice = rng.random()
            noise = acoustics.coloured_noise(length, rng.uniform(-0.2, 1.5), rng, rng.uniform(30, 1000))
            return self._recorded(
                cut(self._applause) if choice < 0.2 else noise * self._bursts(length) if choice < 0.7 else noise
            )
        # A mix that is nearly all piano would teach that real pianos are suspect, so the piano is never the louder.
        if self._real["other"] and rng.random() < 0.3:
            audio = self._real_clip("other", length)
            return self._recorded(audio + self._piano(length) * rng.uniform(0.3, 0.9) * (rng.random() < 0.25), 0.4)
        audio = cut(self._instruments)
        style = rng.random()
        if style < 0.25:
            audio = audio + cut(self._instruments) * rng.uniform(0.4, 1)
        elif style < 0.4:
            audio = audio + self._piano(length) * rng.uniform(0.3, 0.8)
        elif style < 0.57:
            lead = self._piano(length) if rng.random() < 0.6 else audio
            audio = (
                lead + cut(self._basses) * rng.uniform(0.4, 1.5) + synthetic_drums(length, rng) * rng.uniform(0.15, 0.7)
            )
        return self._recorded(audio)

    def _piano(self, length: int) -> Array:
        if self._real["piano"] and self._rng.random() < 0.35:
            return self._recorded(self._real_clip("piano", length), 0.6)
        while True:
            clip = self._pianos[self._rng.choice(len(self._pianos), p=self._odds)].draw(length, self._rng)
            if len(clip.labels.notes.overlapping(0.5, length / SAMPLE_RATE - 0.5)):
                return clip.audio / acoustics.rms(clip.audio)

    def _real_clip(self, kind: str, length: int) -> Array:
        path = list(self._real[kind])[self._rng.integers(len(self._real[kind]))]
        self.heard.add(path)
        # A piano played much faster or slower sounds like some other string instrument.
        return random_excerpt([self._real[kind][path]], length, self._rng, octaves=0.25 if kind == "piano" else 0.5)

    def _takes(self, soundfont: str, programs: Sequence[int], transpose: int = 0) -> list[Array]:
        """One run of fluidsynth plays a passage on each program in turn."""
        notes = Notes.of()
        for index in range(len(programs)):
            notes = notes.joined(random_passage(self._scores, transpose, self._rng).retimed(shift=index * _TAKE_S))
        audio = fluidsynth.play(Performance(notes), soundfont, programs, _TAKE_S)
        size = _TAKE_S * SAMPLE_RATE
        takes = [audio[index * size :][: size - 2 * SAMPLE_RATE] for index in range(len(programs))]
        return [take for take in takes if acoustics.rms(take) > 1e-5]

    def _bursts(self, length: int) -> Array:
        """The envelope of claps, from one person's to a full hall's."""
        rng = self._rng
        impulses = (rng.random(length) < np.exp(rng.uniform(np.log(3), np.log(300))) / SAMPLE_RATE) * rng.random(length)
        envelope: Array = lfilter([1], [1, -np.exp(-1 / rng.uniform(50, 1000))], impulses) + 1e-3
        return envelope

    def _recorded(self, audio: Array, room_share: float = 0.85) -> Array:
        audio = (audio / acoustics.rms(audio)).astype(np.float32)
        return acoustics.with_faults(acoustics.with_ambience(audio, self._rooms, room_share, self._rng), self._rng)


def random_passage(scores: Sequence[Performance], transpose: int, rng: np.random.Generator) -> Notes:
    """Return up to 10 s of notes from one of `scores`, at a random tempo. `transpose` is in semitones."""
    score = scores[int(rng.integers(len(scores)))].retimed(2 ** rng.uniform(-0.3, 1.3))
    score = score.retimed(shift=0.05 - rng.choice(score.notes.onset[: -len(score.notes) // 8]))
    notes = (score.extended_by_pedal() if rng.random() < 0.5 else score).transposed(transpose).notes
    notes = notes[(notes.onset >= 0) & (notes.onset < _TAKE_S - 2.5)]
    notes = replace(notes, offset=np.minimum(np.maximum(notes.offset, notes.onset + 0.15), _TAKE_S - 2))
    if transpose or rng.random() < 0.35:
        # One line, played legato.
        notes = notes[np.diff(notes.onset, append=np.inf) > 0.08]
        notes = replace(notes, offset=np.minimum(np.append(notes.onset[1:], _TAKE_S - 2), notes.onset + 2))
    return notes


def synthetic_speech(rng: np.random.Generator) -> Array:
    """Return 25 made-up words, spoken by eSpeak NG, at 16 kHz."""
    if not shutil.which("espeak-ng"):
        raise UsageError("Speech examples need the espeak-ng program (on Debian: apt-get install espeak-ng).")
    words = [
        "".join(rng.choice(_SYLLABLES, rng.integers(1, 4))) + rng.choice(["", "", "", ",", "."]) for _ in range(25)
    ]
    voice = f"{rng.choice(_VOICES)}+{rng.choice(['m1', 'm3', 'm7', 'f1', 'f2', 'f3', 'f4', 'f5', 'klatt'])}"
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "speech.wav")
        options = ["-v", voice, "-s", str(rng.integers(120, 200)), "-p", str(rng.integers(20, 85)), "-w", str(path)]
        subprocess.run(["espeak-ng", *options, " ".join(words)], check=True, capture_output=True)
        return read_samples(path)


def synthetic_drums(length: int, rng: np.random.Generator) -> Array:
    """Return `length` samples of noise bursts on a regular beat, at unit RMS."""
    drums = np.zeros(length)
    beat = int(SAMPLE_RATE * rng.uniform(0.15, 0.4))
    for slope in (-rng.uniform(0, 1), rng.uniform(0, 0.6), rng.uniform(1.5, 2.5)):
        hits = np.zeros(length)
        hits[::beat] = rng.random(len(hits[::beat])) ** 2
        drums += acoustics.coloured_noise(length, slope, rng, 80) * lfilter(
            [1], [1, -np.exp(-1 / rng.uniform(300, 3000))], hits
        )
    return drums / acoustics.rms(drums)


def random_excerpt(takes: Sequence[Array], length: int, rng: np.random.Generator, octaves: float = 0.4) -> Array:
    """Return `length` samples of one of `takes` at unit RMS, resampled by up to `octaves` either way."""
    while True:
        take, speed = takes[int(rng.integers(len(takes)))], 2 ** rng.uniform(-octaves, octaves)
        audio = take[rng.integers(max(1, len(take) - int(length * speed))) :][: int(length * speed) + 8]
        if acoustics.rms(audio) > 0.15 * acoustics.rms(take[:: 1 + len(take) // 50_000]):
            return np.resize(soxr.resample(audio, SAMPLE_RATE * speed, SAMPLE_RATE), length) / acoustics.rms(audio)
