"""Sources of single piano notes: sample banks, and an additive synthesiser with random timbres."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import soxr
from scipy.signal import lfilter

from formats.audio.decoding import read_samples
from formats.audio.waveform import SAMPLE_RATE
from formats.errors import UsageError
from formats.performance import Array, Notes, Performance
from model.training.rendering import fluidsynth

Voice = Callable[[int, int, float, int], Array]
"""Maps (pitch, velocity, detuning in semitones, length in samples) to an undamped note whose attack has unit RMS."""

_ATTACK_SAMPLES = SAMPLE_RATE // 8
_SAMPLE_NAME = re.compile(r"(\d+)_v(\d+)")


def _unit_attack_rms(note: Array) -> Array:
    scaled: Array = note / np.float32(np.sqrt(np.mean(np.square(note[:_ATTACK_SAMPLES]))) + 1e-9)
    return scaled


def _low_passed(sound: Array, cutoff_hz: float) -> Array:
    pole = np.exp(-2 * np.pi * cutoff_hz / SAMPLE_RATE)
    filtered: Array = lfilter(np.array([1 - pole], np.float32), np.array([1, -pole], np.float32), sound)
    return filtered


def _frequency(pitch: float) -> float:
    return float(440 * 2 ** ((pitch - 69) / 12))


@dataclass(frozen=True)
class SampleBank:
    """Recorded notes at 16 kHz, with the MIDI pitch and velocity of each."""

    pitches: Array
    velocities: Array
    samples: list[Array]

    @classmethod
    def from_folder(cls, folder: Path) -> SampleBank:
        """Read samples named like `060_v080.ogg`: MIDI pitch 60, at velocity 80."""
        named = [(match, path) for path in sorted(folder.iterdir()) if (match := _SAMPLE_NAME.fullmatch(path.stem))]
        if not named:
            raise UsageError(f"{folder} has no samples named like 060_v080.ogg (MIDI key, then velocity).")
        pitches, velocities = np.array([match.groups() for match, _ in named], int).T
        return cls(pitches, velocities, [_faded(read_samples(path)) for _, path in named])

    @classmethod
    def from_soundfont(cls, soundfont: str) -> SampleBank:
        """Sample a SoundFont's piano at every third key, at three velocities."""
        pitches, velocities = (grid.ravel() for grid in np.meshgrid(np.arange(21, 109, 3), [45, 80, 112]))
        onsets = 6.0 * np.arange(len(pitches))
        audio = fluidsynth.play(Performance(Notes.of(onsets, onsets + 5, pitches, velocities)), soundfont)
        samples = []
        for start in (onsets * SAMPLE_RATE).astype(int):
            note = audio[start : start + 5 * SAMPLE_RATE]
            attack = int(np.argmax(np.abs(note) > 0.1 * np.abs(note).max()))
            samples.append(_faded(note[max(0, attack - 32) :]))
        return cls(pitches, velocities, samples)

    def voice(self, rng: np.random.Generator) -> Voice:
        """Return a `Voice` that resamples the nearest sample, with a random bias in which one it takes."""
        # Resampling a nearby key's sample shifts the soundboard's resonances, which varies the timbre.
        borrowed = rng.uniform(-2, 2) + rng.uniform(-1, 1, 128)
        hardness = rng.normal(0, 5)

        def note(pitch: int, velocity: int, detuning: float, length: int) -> Array:
            distance = (
                np.abs(self.pitches - pitch - borrowed[pitch]) + np.abs(self.velocities - velocity - hardness) / 12
            )
            index = int(distance.argmin())
            speed = 2 ** ((pitch + detuning - self.pitches[index]) / 12)
            source = self.samples[index][: int(max(length, _ATTACK_SAMPLES) * speed) + 8]
            sound = soxr.resample(source, SAMPLE_RATE * speed, SAMPLE_RATE, "QQ" if pitch < 72 else "LQ")
            if (softer := self.velocities[index] - velocity - hardness) > 4:
                sound = _low_passed(sound, _frequency(pitch) + 12_000 / softer)
            return _unit_attack_rms(sound)[:length]

        return note


def _faded(sample: Array) -> Array:
    """Fade out the end, because an abrupt stop would look like an offset."""
    faded: Array = sample * np.minimum(1, np.linspace(4, 0, len(sample), dtype=np.float32))
    return faded


def additive_voice(rng: np.random.Generator) -> Voice:
    """Return a `Voice` with a random timbre: inharmonic partials in beating pairs, two-stage decay and hammer noise."""
    stiffness, strike_point = np.exp(rng.normal(0, 0.4)), rng.uniform(0.1, 0.14)
    brightness, sustain = np.exp(rng.normal(0, 0.3, 2))
    radiates_from_hz, knock_level, unison_cents = rng.uniform(60, 180), rng.uniform(0.1, 0.5), rng.uniform(0.3, 2.5)
    seed = int(rng.integers(1 << 31))

    def note(pitch: int, velocity: int, detuning: float, length: int) -> Array:
        key = np.random.default_rng([seed, pitch])
        fundamental = _frequency(pitch + detuning)
        inharmonicity = stiffness * (np.exp(0.0926 * pitch - 13.64) + np.exp(-0.0847 * pitch - 6.6))
        order = np.arange(1, 61)
        hertz = fundamental * order * np.sqrt((1 + inharmonicity * order**2) / (1 + inharmonicity))
        order, hertz = order[hertz < 7800], hertz[hertz < 7800]

        corner = brightness * (250 + 0.6 * fundamental) * 2 ** (velocity / 60 - 0.5)
        amplitude = (
            (0.1 + np.abs(np.sin(np.pi * order * strike_point))) / np.sqrt(order) / (1 + (hertz / corner) ** 2.5)
        )
        amplitude *= np.exp(key.normal(0, 0.5, len(order))) / (1 + (radiates_from_hz / hertz) ** 2)
        decay = (0.5 + fundamental / 200 + (hertz / 1800) ** 2) * np.exp(key.normal(0, 0.35, len(order))) / sustain
        beating = hertz * (1 + key.normal(0, unison_cents / 1731, len(order)))
        poles = np.concatenate([2j * np.pi * hertz - 1.5 * decay, 2j * np.pi * beating - 0.3 * decay]) / SAMPLE_RATE
        weights = np.concatenate([amplitude, 0.25 * amplitude]) * np.exp(2j * np.pi * key.random(len(poles)))
        sound = _unit_attack_rms(damped_sines(poles, weights, max(length, _ATTACK_SAMPLES)))

        time = np.arange(_ATTACK_SAMPLES, dtype=np.float32) / SAMPLE_RATE
        knock = _low_passed(_low_passed(key.standard_normal(len(time), np.float32), 500), corner) * np.exp(-time * 35)
        sound[: len(time)] += _unit_attack_rms(knock) * knock_level * 2 ** ((pitch - 84) / 18)
        sound[: len(time)] *= np.minimum(1, time * (150 + fundamental / 2))
        return _unit_attack_rms(sound)[:length]

    return note


def damped_sines(poles: Array, weights: Array, length: int) -> Array:
    """Return the real part of sum(weights * exp(poles * n)) for each sample n below `length`.

    exp(p(a + b)) = exp(pa) exp(pb) turns this into one small matrix product.
    """
    step = 256
    coarse = (weights * np.exp(np.arange(0, length, step)[:, None] * poles)).astype(np.complex64)
    fine = np.exp(poles[:, None] * np.arange(step)).astype(np.complex64)
    sound: Array = (coarse @ fine).real.ravel()[:length]
    return sound


def read_banks(folder: str | Path | None) -> list[SampleBank]:
    """Return a `SampleBank` for each subfolder, in order of name; none if `folder` is None."""
    folders = sorted(path for path in Path(folder).glob("*") if path.is_dir()) if folder else []
    if folder and not folders:
        raise UsageError(f"{folder} should hold one folder of samples for each piano.")
    return list(map(SampleBank.from_folder, folders))
