"""Estimate a recording's tuning, and resample it to A = 440 Hz."""

import weakref

import numpy as np
import soxr

from formats.audio.waveform import SAMPLE_RATE, Waveform

_TUNING_WINDOW = 8192
_TUNING_WINDOWS = 60
# Higher partials of a stiff string are sharp, and lower ones are too coarsely resolved.
_TUNING_BAND_HZ = (150, 1200)
# Concert pitch itself runs up to A = 443 Hz, and the models are at home within this.
_LEFT_ALONE_CENTS = 12

# The quality measures and the tuning correction both ask. The length tells whether samples were appended since.
_measured: weakref.WeakKeyDictionary[Waveform, tuple[int, float | None]] = weakref.WeakKeyDictionary()


def tuning_cents(waveform: Waveform) -> float | None:
    """Return the offset from A = 440 Hz in cents, from -50 to 50, or None if the audio is too short or silent.

    Each waveform is measured only once.
    """
    length, cents = _measured.get(waveform, (None, None))
    if length != len(waveform):
        cents = _estimate_cents(waveform)
        _measured[waveform] = len(waveform), cents
    return cents


def _estimate_cents(waveform: Waveform) -> float | None:
    """A circular mean over spectral peaks, weighted by amplitude.

    librosa's estimator does much the same, but compiling it takes longer than a small corpus does.
    """
    rate = waveform.rate
    size = round(_TUNING_WINDOW * rate / SAMPLE_RATE)
    count = min(_TUNING_WINDOWS, len(waveform) // size)
    if not count:
        return None
    starts = np.linspace(0, len(waveform) - size, count).astype(int)
    frames = np.stack([waveform.read(start, start + size) for start in starts])
    low, high = (round(hertz * size / rate) for hertz in _TUNING_BAND_HZ)
    level = np.log(np.abs(np.fft.rfft(frames * np.hanning(size).astype(np.float32))[:, low - 1 : high + 1]) + 1e-12)
    before, top, after = level[:, :-2], level[:, 1:-1], level[:, 2:]
    is_peak = (top > before) & (top > after) & (top > top.max(axis=1, keepdims=True) - 3)
    if not is_peak.any():
        return None
    before, top, after = before[is_peak], top[is_peak], after[is_peak]
    hertz = (low + np.nonzero(is_peak)[1] + 0.5 * (before - after) / (before - 2 * top + after)) * rate / size
    return float(np.angle(np.sum(np.exp(top + 2j * np.pi * 12 * np.log2(hertz / 440)))) / (2 * np.pi) * 100)


def retuned(waveform: Waveform) -> tuple[Waveform, float]:
    """Return the recording at A = 440 Hz, and the factor that converts its times back to the original's."""
    cents = tuning_cents(waveform) or 0
    if abs(cents) <= _LEFT_ALONE_CENTS:
        return waveform, 1.0
    speed = 2 ** (-cents / 1200)
    result, resampler = Waveform(rate=waveform.rate), soxr.ResampleStream(waveform.rate * speed, waveform.rate, 1)
    for block in waveform.blocks(10 * waveform.rate):
        result.append(resampler.resample_chunk(block))
    result.append(resampler.resample_chunk(np.zeros(0, np.float32), last=True))
    return result, waveform.duration_s / result.duration_s
