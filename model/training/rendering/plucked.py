"""Plucked strings with endless timbres: the sounds that are most easily taken for a piano."""

import numpy as np

from formats.audio.waveform import SAMPLE_RATE
from formats.performance import Array, Notes
from model.training.rendering.pianos import damped_sines


def play_plucked(notes: Notes, length: int, rng: np.random.Generator) -> Array:
    """On a guitar, or now and then a harpsichord. Its body colours every note, and knocks at each pluck."""
    is_guitar, audio = rng.random() < 0.75, np.zeros(length, np.float32)
    slope, place = (
        (rng.uniform(0.9, 2), rng.uniform(0.12, 0.3)) if is_guitar else (rng.uniform(0.3, 0.9), rng.uniform(0.05, 0.15))
    )
    sustain, dulling_hz, tuning = (
        np.exp(rng.normal(0, 0.4)),
        rng.uniform(500, 1500) * (1 if is_guitar else 2.5),
        rng.uniform(-0.5, 0.5),
    )
    body_hz = np.array([100, 200, 250, 410, 560, 900, 1400, 2400]) * np.exp(rng.normal(0, 0.12, 8))
    body_gain, knock = rng.uniform(0.5, 4, 8), rng.uniform(0.02, 0.3)
    for onset, offset, pitch, velocity in zip(notes.onset, notes.offset, notes.pitch, notes.velocity, strict=True):
        start = round(onset * SAMPLE_RATE)
        count = min(length - start, round((offset - onset + 0.1) * SAMPLE_RATE))
        if count <= 0 or (is_guitar and not 38 <= pitch <= 84):
            continue
        order = np.arange(1, 41)
        hertz = 440 * 2 ** ((pitch - 69 + tuning + rng.normal(0, 0.06)) / 12) * order * (1 + 1e-5 * order**2)
        order, hertz = order[hertz < 7800], hertz[hertz < 7800]
        body = 0.4 + (body_gain / (1 + (12 * (hertz[:, None] / body_hz - 1)) ** 2)).sum(1)
        amplitude = np.abs(np.sin(np.pi * order * place * rng.uniform(0.8, 1.25))) / order**slope * body
        decay = (0.8 + 0.5 * body + (hertz / dulling_hz) ** 1.6) * np.exp(rng.normal(0, 0.25, len(order))) / sustain
        poles = np.concatenate([2j * np.pi * hertz - decay, 2j * np.pi * body_hz - body_hz / 8]) / SAMPLE_RATE
        weights = np.concatenate([amplitude / np.linalg.norm(amplitude), knock * body_gain / 4])
        sound = damped_sines(poles, -1j * weights * rng.choice([-1, 1], len(poles)), count)
        damping = np.minimum(1, np.arange(count, 0, -1, dtype=np.float32) / (0.1 * SAMPLE_RATE)) ** 2
        audio[start : start + count] += sound * damping * np.float32(10 ** (velocity / 90 * is_guitar))
    return audio
