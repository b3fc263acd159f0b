"""Measure a recording's level, by which its samples are divided for a network that needs normalised input."""

import numpy as np

from formats.audio.waveform import Waveform
from formats.performance import Array
from model.core.spec import LevelRule

# Quieter than this is rounding noise; raising it to full level would invent notes.
QUIETEST_LEVEL = 1e-5

FRAME_SAMPLES = 2048
_HANN = np.hanning(FRAME_SAMPLES).astype(np.float32)
# 60 Hz to 4 kHz, in bands of 250 Hz.
_FIRST_BIN, _BANDS, _BAND_BINS = 8, 16, 32
# Noise exceeds its own median by this factor in one bin of 4,000.
_PARTIAL_OVER_MEDIAN = 12
_LEAST_TONAL_SHARE = 0.35
_GATE = 10 ** (-25 / 10)


def level_of(waveform: Waveform, rule: LevelRule) -> float:
    """Return the linear RMS of the whole recording (`rms`), or of the frames in which notes sound (`tone`)."""
    if rule == "rms":
        return max(waveform.rms, QUIETEST_LEVEL)
    frames = [frame_measures(block) for block in waveform.blocks(128 * FRAME_SAMPLES)]
    return tone_level(np.concatenate(frames, axis=1) if frames else np.zeros((2, 0)), waveform.rms)


def frame_measures(samples: Array) -> Array:
    """Return [2, frames] for 16 kHz samples: each frame's power, and the share of it that lies in partials."""
    frames = samples[: len(samples) // FRAME_SAMPLES * FRAME_SAMPLES].reshape(-1, FRAME_SAMPLES)
    # Without a norm, NumPy computes the FFT in float64, which takes twice as long.
    spectra = np.fft.rfft(frames * _HANN, norm="ortho")[:, _FIRST_BIN : _FIRST_BIN + _BANDS * _BAND_BINS]
    bands = (np.square(spectra.real) + np.square(spectra.imag)).reshape(len(frames), _BANDS, _BAND_BINS)
    median = np.partition(bands, _BAND_BINS // 2, axis=2)[..., _BAND_BINS // 2, None]
    in_partials = (bands * (bands > _PARTIAL_OVER_MEDIAN * median)).sum((1, 2))
    total = bands.sum((1, 2)).astype(np.float64)
    return np.stack([np.square(frames).mean(1), in_partials / (total + 1e-300)])


def tone_level(measures: Array, rms: float) -> float:
    """Return the RMS of the tonal frames of `frame_measures`, which ignores silence and applause, or else `rms`."""
    power = measures[0, measures[1] > _LEAST_TONAL_SHARE]
    # A few frames of any noise look tonal by chance.
    if len(power) < max(1, min(8, measures.shape[1] // 4)):
        return max(rms, QUIETEST_LEVEL)
    # Hum is tonal too. Each round of the gate raises the mean that the next is measured from.
    for _ in range(3):
        power = power[power >= _GATE * power.mean()]
    return max(float(np.sqrt(power.mean())), QUIETEST_LEVEL)
