"""Augmentation of 16 kHz mono audio: reverberation, microphone response, noise and clipping."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy import fft
from scipy.signal import fftconvolve

from formats.audio.decoding import read_samples
from formats.audio.media_files import is_media
from formats.audio.waveform import SAMPLE_RATE
from formats.errors import UsageError
from formats.performance import Array

_ROOM_SAMPLES = 2 * SAMPLE_RATE


def decibels(level: Any) -> Array:
    """Convert a level in dB to an amplitude gain."""
    gain: Array = 10 ** (level / 20)
    return gain


def rms(audio: Array) -> float:
    """Return the root mean square of the samples, plus 1e-12 so that it is safe to divide by."""
    return float(np.sqrt(np.mean(np.square(audio)))) + 1e-12


def read_rooms(folder: str | None) -> list[Array]:
    """Return the first 2 s of each impulse response in `folder`, in order of name; none if `folder` is None."""
    if folder is None:
        return []
    paths = [path for path in sorted(Path(folder).glob("*")) if is_media(path.name)]
    if not paths:
        raise UsageError(f"No room responses were found in {folder}.")
    return [read_samples(path)[:_ROOM_SAMPLES] for path in paths]


def filtered(audio: Array, hertz: Array, gain_db: Array) -> Array:
    """Apply a zero-phase filter with the gains `gain_db` at the frequencies `hertz`, interpolated in log frequency."""
    size = fft.next_fast_len(len(audio) + 512, real=True)
    curve = np.interp(np.log(fft.rfftfreq(size, 1 / SAMPLE_RATE) + 1), np.log(hertz), decibels(gain_db))
    result: Array = fft.irfft(fft.rfft(audio, size) * curve.astype(np.float32), size)[: len(audio)]
    return result


def coloured_noise(length: int, slope: float, rng: np.random.Generator, corner_hz: float = 30) -> Array:
    """Return `length` samples of noise at unit RMS, whose amplitude falls as f ** -slope above `corner_hz`."""
    hertz = np.geomspace(corner_hz, SAMPLE_RATE / 2, 16)
    noise = filtered(rng.standard_normal(length, np.float32), hertz, -20 * slope * np.log10(hertz / corner_hz))
    return noise / rms(noise)


def in_room(audio: Array, rooms: Sequence[Array], direct_db: float, rng: np.random.Generator) -> Array:
    """Convolve with one of `rooms` or a synthetic response, at a direct-to-reverberant ratio of `direct_db` dB."""
    if rooms and rng.random() < 0.6:
        response = rooms[int(rng.integers(len(rooms)))].copy()
        response[:40] = 0
        response *= np.exp(-np.arange(len(response), dtype=np.float32) / SAMPLE_RATE * rng.uniform(0, 5))
    else:
        response = _synthetic_room(rng)
    response *= decibels(-direct_db) / np.linalg.norm(response)
    response[0] = 1
    wet: Array = fftconvolve(audio, response)[: len(audio)]
    return wet


def _synthetic_room(rng: np.random.Generator) -> Array:
    time = np.arange(_ROOM_SAMPLES, dtype=np.float32) / SAMPLE_RATE
    decay = 6.9 / float(np.exp(rng.uniform(np.log(0.25), np.log(2.2))))
    response = (
        coloured_noise(len(time), 1, rng, 1500) * np.exp(-time * decay) * np.minimum(1, time / rng.uniform(0.005, 0.04))
    )
    response[rng.integers(20, 700, 6)] += rng.normal(0, 6, 6)
    return np.asarray(response, np.float32)


def through_microphone(audio: Array, rng: np.random.Generator) -> Array:
    """Apply a random equaliser curve, which sometimes limits the bandwidth."""
    hertz = np.geomspace(30, 8000, 33)
    octaves = np.log2(hertz / 500)
    gain_db = np.interp(np.arange(33), np.arange(0, 33, 4), rng.normal(0, 2.2, 9)) + rng.normal(0, 1) * octaves
    if rng.random() < 0.15:
        gain_db -= 12 * np.maximum(0, np.log2(rng.uniform(60, 250) / hertz))
    if rng.random() < 0.1:
        gain_db -= 60 * np.maximum(0, np.log2(hertz / rng.uniform(3000, 7000)))
    if rng.random() < 0.05:
        # The bandwidth of an old disc, so that the network does not take a dull sound for low velocity.
        gain_db -= 40 * np.maximum(0, np.log2(rng.uniform(100, 350) / hertz))
        gain_db -= 70 * np.maximum(0, np.log2(hertz / rng.uniform(1600, 4500)))
    return filtered(audio, hertz, gain_db)


def with_ambience(audio: Array, rooms: Sequence[Array], room_share: float, rng: np.random.Generator) -> Array:
    """Add reverberation with probability `room_share`, then a microphone response. The RMS stays about the same."""
    before = rms(audio)
    if rng.random() < room_share:
        audio = in_room(audio, rooms, rng.uniform(-6, 14), rng)
    audio = through_microphone(audio, rng)
    return audio * np.float32(before / rms(audio) * decibels(rng.normal(0, 1.2)))


def with_faults(audio: Array, rng: np.random.Generator) -> Array:
    """Add noise, and sometimes hum, a click or clipping. Levels assume that the whole recording has unit RMS."""
    noise_db = rng.uniform(-65, -32) if rng.random() < 0.8 else rng.uniform(-32, -14)
    audio = audio + coloured_noise(len(audio), rng.uniform(0, 1.2), rng) * np.float32(decibels(noise_db))
    if rng.random() < 0.06:
        phase = 2 * np.pi * rng.choice([50, 60]) * np.arange(len(audio)) / SAMPLE_RATE
        audio += sum(np.sin(phase * order) * decibels(rng.uniform(-55, -25)) for order in (1, 2, 3))
    if rng.random() < 0.15:
        place = audio[rng.integers(len(audio)) :][:4000]
        knock = coloured_noise(4000, rng.uniform(0, 1.5), rng, 200) * np.exp(-np.arange(4000) / rng.uniform(30, 700))
        place += knock[: len(place)] * decibels(rng.uniform(-25, 0))
    if rng.random() < 0.04:
        limit = float(np.abs(audio).max()) * rng.uniform(0.3, 0.8)
        audio = np.clip(audio, -limit, limit)
    elif rng.random() < 0.07:
        # Level normalisation would restore about the RMS that clipping removes.
        limit = float(np.exp(rng.uniform(np.log(0.6), np.log(2.5))))
        audio = np.clip(audio, -limit, limit) / np.float32(np.tanh(0.9 * limit))
    return audio
