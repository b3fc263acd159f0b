"""Level, clipping, silence, bandwidth and tuning of a recording."""

import math

import numpy as np
from scipy import fft

from formats.audio.decoding import DecodedAudio
from formats.audio.waveform import SAMPLE_RATE, Waveform

_FLOOR_DB = -120.0
_SILENCE_FRAME = SAMPLE_RATE // 10
_SILENT_BELOW_RMS = 0.01
_TUNING_WINDOW = 8192
_TUNING_WINDOWS = 60
_HANN = np.hanning(_TUNING_WINDOW).astype(np.float32)
# Higher partials of a stiff string are sharp, and lower ones are too coarsely resolved.
_TUNING_BAND_HZ = (150, 1200)


def audio_statistics(audio: DecodedAudio, waveform: Waveform) -> dict[str, object]:
    """`waveform` is the recording at 16 kHz."""
    return {
        "sample_rate": audio.sample_rate,
        "channels": audio.channels,
        "level_db": _decibels(waveform.rms),
        "peak_db": _decibels(audio.meter.peak),
        "clipped_share": audio.meter.clipped_share,
        "bandwidth_hz": audio.meter.bandwidth_hz,
        "silence_share": silence_share(waveform),
        "tuning_cents": tuning_cents(waveform),
    }


def _decibels(amplitude: float) -> float:
    return max(20 * math.log10(amplitude), _FLOOR_DB) if amplitude else _FLOOR_DB


def silence_share(waveform: Waveform) -> float:
    """The share of 0.1 s frames that are 40 dB or more below the recording's level."""
    limit = max(waveform.rms * _SILENT_BELOW_RMS, 10 ** (_FLOOR_DB / 20)) ** 2
    silent = 0
    for block in waveform.blocks(300 * _SILENCE_FRAME):
        frames = block[: len(block) // _SILENCE_FRAME * _SILENCE_FRAME].reshape(-1, _SILENCE_FRAME)
        silent += int(np.count_nonzero(np.square(frames).mean(axis=1) <= limit))
    return silent / max(1, len(waveform) // _SILENCE_FRAME)


def tuning_cents(waveform: Waveform) -> float | None:
    """The offset from A = 440 Hz, within 50 cents: a circular mean over spectral peaks, weighted by amplitude.

    librosa's estimator does much the same, but compiling it takes longer than a small corpus does.
    """
    count = min(_TUNING_WINDOWS, len(waveform) // _TUNING_WINDOW)
    if not count:
        return None
    starts = np.linspace(0, len(waveform) - _TUNING_WINDOW, count).astype(int)
    frames = np.stack([waveform.read(start, start + _TUNING_WINDOW) for start in starts])
    low, high = (round(hertz * _TUNING_WINDOW / SAMPLE_RATE) for hertz in _TUNING_BAND_HZ)
    level = np.log(np.abs(fft.rfft(frames * _HANN)[:, low - 1 : high + 1]) + 1e-12)
    before, top, after = level[:, :-2], level[:, 1:-1], level[:, 2:]
    is_peak = (top > before) & (top > after) & (top > top.max(axis=1, keepdims=True) - 3)
    if not is_peak.any():
        return None
    before, top, after = before[is_peak], top[is_peak], after[is_peak]
    hertz = (
        (low + np.nonzero(is_peak)[1] + 0.5 * (before - after) / (before - 2 * top + after))
        * SAMPLE_RATE
        / _TUNING_WINDOW
    )
    return float(np.angle(np.sum(np.exp(top + 2j * np.pi * 12 * np.log2(hertz / 440)))) / (2 * np.pi) * 100)
