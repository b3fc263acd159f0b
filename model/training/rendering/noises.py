"""Sounds that are not notes: a real piano's action, and applause."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import soxr
from scipy.signal import fftconvolve

from formats.audio.decoding import read_samples
from formats.audio.waveform import SAMPLE_RATE
from formats.errors import UsageError
from formats.performance import Array
from model.training.rendering.acoustics import filtered, in_room, rms


@dataclass(frozen=True)
class ActionNoises:
    """Recorded key and pedal noises. Each starts at its attack, and its loudest 100 ms has unit RMS."""

    key_releases: list[Array]
    presses: list[Array]
    lifts: list[Array]

    @classmethod
    def from_folder(cls, folder: Path) -> ActionNoises:
        """Read key releases (`rel*`), pedal presses (`pedalD*`) and pedal releases (`pedalU*`) from a folder."""
        kinds = [
            [_prepared(read_samples(path)) for path in sorted(folder.glob(f"{prefix}*"))]
            for prefix in ("rel", "pedalD", "pedalU")
        ]
        if not all(kinds):
            raise UsageError(f"{folder} should hold sounds named rel*, pedalD* and pedalU*.")
        return cls(*kinds)


def _prepared(sound: Array) -> Array:
    envelope = np.sqrt(np.abs(fftconvolve(np.square(sound), np.full(SAMPLE_RATE // 10, 10 / SAMPLE_RATE))))
    attack = int(np.argmax(np.abs(sound) > 0.1 * np.abs(sound).max()))
    kept = sound[max(0, attack - 80) :][: 2 * SAMPLE_RATE]
    return np.asarray(kept * np.minimum(1, np.linspace(3, 0, len(kept))) / envelope.max(), np.float32)


def of_another_piano(sounds: list[Array], rng: np.random.Generator) -> Array:
    """Return one of `sounds` at a random speed, so that the network cannot memorise the few samples."""
    speed = np.exp(rng.normal(0, 0.15))
    changed: Array = soxr.resample(sounds[rng.integers(len(sounds))], SAMPLE_RATE * speed, SAMPLE_RATE, "QQ")
    return changed


def applause(length: int, rng: np.random.Generator) -> Array:
    """Return `length` samples of synthetic applause at unit RMS: filtered noise bursts at random times, in a room."""
    time = np.arange(SAMPLE_RATE // 25, dtype=np.float32) / SAMPLE_RATE
    claps_per_s, audio = np.exp(rng.uniform(np.log(4), np.log(120))), np.zeros(length, np.float32)
    for _ in range(6):
        centre = rng.uniform(700, 2800)
        burst = rng.standard_normal(len(time), np.float32) * np.exp(-time * float(rng.uniform(150, 500)))
        clap = filtered(burst, centre * np.array([0.15, 0.6, 1, 1.6, 6]), np.array([-24, -8, 0, -7, -18]))
        hands = np.zeros(length, np.float32)
        moments = rng.integers(length, size=1 + rng.poisson(claps_per_s * length / SAMPLE_RATE))
        hands[moments] = np.exp(rng.normal(0, 0.6, len(moments)))
        audio += fftconvolve(hands, clap)[:length]
    audio = in_room(audio, [], rng.uniform(-8, 6), rng)
    return audio / np.float32(rms(audio))
