"""Measures of a recording at its own rate and channel count, gathered while it is decoded."""

import numpy as np

from formats.performance import Array

_FFT_SIZE = 2048
_WINDOW = np.blackman(_FFT_SIZE)
# The spectrum is sampled, and the peak updated, once in this many samples.
_STEP = 1 << 15
_BANDWIDTH_FLOOR_DB = 80


class SignalMeter:
    """Accumulates the peak (1 is full scale), clipping, bandwidth and channel covariance of a recording."""

    def __init__(self) -> None:
        self.peak = 0.0
        self._flat_top_samples = 0
        self._samples = 0
        self._covariance: dict[int, Array] = {}
        self._spectrum: dict[int, Array] = {}

    def add(self, block: Array, rate: int) -> None:
        """Add a [samples, channels] block whose sample rate is `rate` Hz."""
        channels = block.T if block.strides[0] == block.itemsize else np.ascontiguousarray(block.T)
        count = len(channels)
        self._samples += block.size
        if count > 1:
            covariance = np.einsum("it,jt->ij", channels, channels).astype(np.float64)
            self._covariance[count] = self._covariance.get(count, 0) + covariance
        steps = [channels[:, start : start + _STEP] for start in range(0, len(block), _STEP)]
        for step in steps:
            self._add_peak(step)
        if excerpts := [step[:, -_FFT_SIZE:] for step in steps if step.shape[1] >= _FFT_SIZE]:
            spectra = np.fft.rfft(np.concatenate(excerpts) * _WINDOW)
            self._spectrum[rate] = self._spectrum.get(rate, 0) + (spectra.real**2 + spectra.imag**2).sum(axis=0)

    def _add_peak(self, channels: Array) -> None:
        peak = max(float(channels.max()), -float(channels.min()))
        if peak > self.peak * 1.02:
            self._flat_top_samples = 0
        self.peak = max(self.peak, peak)
        if peak > 0.98 * self.peak:
            top = np.abs(channels) > 0.98 * self.peak
            self._flat_top_samples += int(np.count_nonzero(top[:, 1:] & top[:, :-1]))

    @property
    def clipped_share(self) -> float:
        """The fraction of samples in runs at the recording's own peak, which shows clipping at any level."""
        return self._flat_top_samples / max(self._samples, 1)

    @property
    def bandwidth_hz(self) -> float | None:
        """The highest frequency within 80 dB of the strongest one, or None for silence."""
        edges = [
            np.flatnonzero(power >= power.max() * 10 ** (-_BANDWIDTH_FLOOR_DB / 10))[-1] * rate / _FFT_SIZE
            for rate, power in self._spectrum.items()
            if power.max() > 0
        ]
        return float(max(edges)) if edges else None

    def better_downmix(self) -> dict[int, Array]:
        """Channel weights by channel count, wherever the plain mean would cancel or dilute the sound."""
        weights = {}
        for count, covariance in self._covariance.items():
            power = np.diag(covariance)
            live = power > power.max() * 1e-4
            cancels = covariance.sum() < 0.3 * power.sum()
            if live.any() and (cancels or not live.all()):
                polarity = np.where(cancels & (covariance[power.argmax()] < 0), -1, 1)
                weights[count] = (polarity * live / live.sum()).astype(np.float32)
        return weights
