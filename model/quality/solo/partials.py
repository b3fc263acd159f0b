"""Describe the strongest partials in a window of audio, by properties that rooms and microphones change little.

A piano's partials start abruptly, decay, hold their pitch, and lie sharp of the harmonic series because its strings
are stiff. Voices, bows and winds swell and waver; their overtones, like a guitar's or harpsichord's, are near harmonic.
"""

from typing import NamedTuple

import numpy as np
import torch

from formats.audio.waveform import SAMPLE_RATE
from formats.performance import Array
from model.core.features import power_spectrum

SHORT_FFT, SHORT_HOP = 1024, 400
LONG_FFT, LONG_HOP = 4096, 4400
PEAKS_PER_FRAME = 16

# From NumPy: torch would start its OpenMP threads on import, and a process forked after that hangs.
_LONG_WINDOW = torch.from_numpy(np.hanning(LONG_FFT + 1)[:-1].astype(np.float32))
_BIN_HZ = SAMPLE_RATE / LONG_FFT
# 62 Hz to 6.06 kHz, in bands of 125 Hz, each with its own noise floor.
_FIRST_BIN, _BANDS, _BAND_BINS = 16, 48, 32
_PEAK_OVER_FLOOR = 6
_RATIOS = np.array([1 / 3, 1 / 2, 3 / 2, 2, 3, 4, 5, 6, 8], np.float32)
_MATCH_CENTS = 45
# Short frames, of 25 ms, from the centre of a long one.
_LAGS = np.array([-12, -8, -5, -3, -1, 0, 1, 3, 5, 8, 12])
FEATURE_COUNT = 7 + 3 * len(_RATIOS) + 2 * len(_LAGS)


class Partials(NamedTuple):
    """The strongest spectral peaks of each long frame. Arrays are [windows, frames, `PEAKS_PER_FRAME`, ...]."""

    hertz: Array
    power: Array
    """Relative to the frame's strongest peak; 0 where the frame has fewer peaks."""
    features: Array
    """`FEATURE_COUNT` values for each peak, of order 1."""


def find_partials(windows: Array, short_power: Array) -> Partials:
    """Return the partials of [windows, samples] of 16 kHz audio, each at least `LONG_FFT` samples long.

    `short_power` is their power spectrogram, [windows, frames, bins], with `SHORT_FFT` and `SHORT_HOP` and no padding.
    """
    long_power = power_spectrum(torch.from_numpy(windows), _LONG_WINDOW, LONG_HOP, None).numpy()
    shape = (*long_power.shape[:2], PEAKS_PER_FRAME)
    spectra = long_power.reshape(-1, long_power.shape[2])
    peaks = _find_peaks(spectra)
    chosen, is_peak = _strongest(peaks, len(spectra))
    hertz, level = peaks.hertz[chosen], peaks.level[chosen]
    relative = level - level.max(1, keepdims=True)
    power = np.exp(relative) * is_peak

    # The phase within a semitone, against the window's own tuning.
    phase = (2 * np.pi * 12 * np.log2(hertz / 440)).reshape(len(windows), -1)
    weight = np.sqrt(power).reshape(phase.shape) * (hertz.reshape(phase.shape) < 1200)
    tuning = np.arctan2((weight * np.sin(phase)).sum(1), (weight * np.cos(phase)).sum(1))
    phase = (phase - tuning[:, None]).reshape(hertz.shape)

    own = [np.log2(hertz / 700) / 1.5, 1 + relative / 4, peaks.prominence[chosen] / 3 - 1.5]
    own += [peaks.skirt[chosen] / 2 + 2, np.cos(phase), np.sin(phase), np.ones_like(hertz)]
    features = np.concatenate(
        [
            np.stack(own),
            _overtone_features(peaks, hertz, level),
            _envelope_features(short_power, hertz.reshape(shape)).reshape(-1, *hertz.shape),
        ]
    )
    features = np.moveaxis(features * is_peak, 0, -1).astype(np.float32)
    return Partials(hertz.reshape(shape), power.reshape(shape), features.reshape(*shape, FEATURE_COUNT))


def frame_times(count: int) -> Array:
    """Return the centres of a window's first `count` long frames, in seconds from its start."""
    return (np.arange(count) * LONG_HOP + LONG_FFT / 2) / SAMPLE_RATE


class _Peaks(NamedTuple):
    """Sorted by frame, then by frequency. Levels are natural logarithms of power."""

    frame: Array
    hertz: Array
    level: Array
    prominence: Array
    skirt: Array
    """The level two bins away, relative to the peak's: it rises when the pitch wavers."""


def _find_peaks(spectra: Array) -> _Peaks:
    stop = _FIRST_BIN + _BANDS * _BAND_BINS
    spectra = spectra[:, : stop + 2] + (1e-8 * spectra.max(1, keepdims=True) + np.float32(1e-30))
    top = spectra[:, _FIRST_BIN:stop]
    floor = np.exp(np.log(top[:, ::2]).reshape(len(top), _BANDS, -1).mean(2))
    is_peak = (top > spectra[:, _FIRST_BIN - 1 : stop - 1]) & (top >= spectra[:, _FIRST_BIN + 1 : stop + 1])
    is_peak &= top > np.repeat(_PEAK_OVER_FLOOR * floor, _BAND_BINS, axis=1)
    # A placeholder in every frame, below the searched range, so that silence needs no special case.
    is_peak[:, 0] = True
    frame, column = np.divmod(np.flatnonzero(is_peak), top.shape[1])
    around = spectra.ravel()[frame * spectra.shape[1] + column + _FIRST_BIN + np.arange(-2, 3)[:, None]]
    hertz = (column.astype(np.float32) + _FIRST_BIN + _bin_offset(np.sqrt(around[1:4])).clip(-0.5, 0.5)) * _BIN_HZ
    level = np.log(around[2])
    prominence = np.where(column > 0, level - np.log(floor[frame, column // _BAND_BINS]), 0)
    return _Peaks(frame, hertz, level, prominence, np.log(around[0] + around[4]) - level)


def _bin_offset(magnitudes: Array) -> Array:
    """How far a sinusoid lies above the middle of three bins, in bins. Exact for a Hann window."""
    below, centre, above = magnitudes
    offset: Array = 2 * (above - below) / (below + 2 * centre + above)
    return offset


def _strongest(peaks: _Peaks, frames: int) -> tuple[Array, Array]:
    """[frames, PEAKS_PER_FRAME] indices into `peaks`, and which of them are real peaks."""
    # Prominence counts too, or the bass would crowd out the overtones.
    salience = np.where(peaks.prominence > 0, peaks.level + peaks.prominence, -400)
    order = np.argsort(peaks.frame * 1000.0 - salience)
    bounds = np.searchsorted(peaks.frame, np.arange(frames + 1))
    places = bounds[:-1, None] + np.arange(PEAKS_PER_FRAME)
    is_peak = places < bounds[1:, None] - 1
    return order[np.where(is_peak, places, bounds[:-1, None])], is_peak


def _overtone_features(peaks: _Peaks, hertz: Array, level: Array) -> Array:
    """For the peak nearest each multiple of `hertz`: how sharp it is, whether it is exactly harmonic, and its level."""
    frame_keys = np.arange(len(hertz))[:, None] * 1e5
    keys = peaks.frame * 1e5 + peaks.hertz
    wanted = _RATIOS[:, None, None] * hertz
    nearest = np.searchsorted((keys[1:] + keys[:-1]) / 2, frame_keys + wanted)
    error_hz = (keys[nearest] - frame_keys).astype(np.float32) - wanted
    cents = 1731 * error_hz / wanted
    is_match = np.abs(cents) < _MATCH_CENTS
    sharpness = cents / (np.abs(cents) + 1.5 * np.maximum(_RATIOS, 2)[:, None, None])
    exactness = 1 / (1 + np.square(cents / 2))
    relative = ((peaks.level[nearest] - level) / 6 + 1.5).clip(0.1, 2.5)
    return np.concatenate([2 * sharpness * is_match, 2 * exactness * is_match, relative * is_match])


def _envelope_features(short_power: Array, hertz: Array) -> Array:
    """Each partial's level at `_LAGS`, relative to its mean there, and how far its frequency strays."""
    windows, frames, bins = short_power.shape
    centres = np.arange(hertz.shape[1]) * (LONG_HOP // SHORT_HOP) + round((LONG_FFT - SHORT_FFT) / 2 / SHORT_HOP)
    rows = (centres + _LAGS[:, None, None]).clip(0, frames - 1) + np.arange(windows)[:, None] * frames
    position = hertz * (SHORT_FFT / SAMPLE_RATE)
    column = np.rint(position)
    cells = rows[..., None] * bins + column.astype(np.intp)
    flat = short_power.ravel()
    magnitudes = np.sqrt(np.stack([flat[cells - 1], flat[cells], flat[cells + 1]]) + np.float32(1e-30))
    amplitude = magnitudes.sum(0)
    level = np.log(amplitude / amplitude.mean(0) + 0.03)
    stray = np.log(np.abs(_bin_offset(magnitudes) + column - position) + 0.01) / 1.5 + 1.5
    return np.concatenate([1.5 * level, stray])
