"""Degradations of 16 kHz audio, for calibrating `estimated_f1` and for testing robustness."""

from collections.abc import Sequence

import numpy as np

from formats.performance import Array
from model.training.rendering import acoustics


def with_noise(audio: Array, snr_db: float, slope: float, rng: np.random.Generator) -> Array:
    """Add noise at a signal-to-noise ratio of `snr_db` dB. `slope` is 0 for white noise, and 0.5 for pink."""
    noise = acoustics.coloured_noise(len(audio), slope, rng, corner_hz=100)
    return audio + noise * np.float32(acoustics.rms(audio) * acoustics.decibels(-snr_db))


def band_limited(audio: Array, low_hz: float, high_hz: float) -> Array:
    """Band-pass the audio from `low_hz` to `high_hz`, with 70 dB of attenuation outside."""
    return acoustics.filtered(audio, np.array([low_hz / 2, low_hz, high_hz, high_hz * 1.3]), np.array([-70, 0, 0, -70]))


def clipped(audio: Array, limit_in_rms: float) -> Array:
    """Hard-clip the audio at `limit_in_rms` times its RMS."""
    limit = limit_in_rms * acoustics.rms(audio)
    return np.clip(audio, -limit, limit)


def degraded_at_random(audio: Array, rooms: Sequence[Array], rng: np.random.Generator) -> Array:
    """Apply reverberation, band-limiting, clipping and noise, each with probability 0.3 and at a random strength."""
    if rng.random() < 0.3:
        audio = acoustics.in_room(audio, rooms, rng.uniform(-16, 4), rng)
    if rng.random() < 0.3:
        audio = band_limited(
            audio, np.exp(rng.uniform(np.log(30), np.log(500))), np.exp(rng.uniform(np.log(900), np.log(6000)))
        )
    if rng.random() < 0.3:
        audio = clipped(audio, np.exp(rng.uniform(np.log(0.3), np.log(3))))
    if rng.random() < 0.3:
        audio = with_noise(audio, rng.uniform(-3, 25), rng.uniform(0, 1), rng)
    return audio
