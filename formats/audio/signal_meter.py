"""Measures of a recording at its own rate and channel count, gathered while it is decoded."""

import numpy as np

from formats.performance import Array

_FFT_SIZE = 2048
_BANDWIDTH_FLOOR_DB = 80


class SignalMeter:
    def __init__(self) -> None:
        self.peak = 0.0
        self._flat_top_samples = 0
        self._samples = 0
        self._covariance: dict[int, Array] = {}
        self._spectrum: dict[int, Array] = {}

    def add(self, block: Array, rate: int) -> None:
        """Take in a [samples, channels] block."""
        channels = np.ascontiguousarray(block.T)
        count = len(channels)
        covariance = np.einsum("it,jt->ij", channels, channels).astype(np.float64)
        self._covariance[count] = self._covariance.get(count, 0) + covariance
        self._samples += block.size

        magnitude = np.abs(channels)
        peak = float(magnitude.max())
        if peak > self.peak * 1.02:
            self._flat_top_samples = 0
        self.peak = max(self.peak, peak)
        if peak > 0.98 * self.peak:
            top = magnitude > 0.98 * self.peak
            self._flat_top_samples += int(np.count_nonzero(top[:, 1:] & top[:, :-1]))

        if len(block) >= _FFT_SIZE:
            power = np.abs(np.fft.rfft(channels[:, -_FFT_SIZE:] * np.blackman(_FFT_SIZE))) ** 2
            self._spectrum[rate] = self._spectrum.get(rate, 0) + power.sum(axis=0)

    @property
    def clipped_share(self) -> float:
        """Samples in runs at the recording's own peak, so clipping shows even if the level was lowered later."""
        return self._flat_top_samples / max(self._samples, 1)

    @property
    def bandwidth_hz(self) -> float | None:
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
