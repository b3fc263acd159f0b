"""Spectrograms: the paper's log-mel one, and the compact network's semitone-aligned one."""

import numpy as np
import torch
from torch import Tensor, nn

from formats.audio.waveform import SAMPLE_RATE
from formats.performance import LOWEST_PITCH, Array


def power_spectrum(waveform: Tensor, window: Tensor, hop: int, pad_mode: str | None) -> Tensor:
    """Return the STFT's power as [batch, frames, bins], for [batch, samples] and a hop in samples.

    Frames are centred by padding with `pad_mode`. With None, the caller has padded.
    """
    if pad_mode:
        waveform = nn.functional.pad(waveform, (len(window) // 2,) * 2, mode=pad_mode)
    spectrum = torch.fft.rfft(waveform.unfold(-1, len(window), hop) * window)
    return torch.addcmul(spectrum.real.square(), spectrum.imag, spectrum.imag)


def triangular_filters(centres_hz: Array, widths_hz: Array, fft_size: int) -> Tensor:
    """Return a [bins, filters] matrix for 16 kHz audio. No triangle is narrower than one FFT bin."""
    distance = np.abs(np.fft.rfftfreq(fft_size, 1 / SAMPLE_RATE)[:, None] - centres_hz)
    return torch.from_numpy(np.maximum(0, 1 - distance / np.maximum(widths_hz, SAMPLE_RATE / fft_size))).float()


def mel_filters(rate: int, fft_size: int, count: int, lowest_hz: float, highest_hz: float) -> Tensor:
    """Return a [bins, count] matrix of unit-area triangles on Slaney's mel scale, for audio at `rate` Hz.

    They equal librosa's, whose import fails where Numba is broken or has no writable cache folder.
    """
    # The scale is linear up to 15 mels at 1 kHz, and logarithmic from there.
    log_step, ends_khz = np.log(6.4) / 27, np.array([lowest_hz, highest_hz]) / 1000
    lowest, highest = 15 * np.minimum(ends_khz, 1) + np.log(np.maximum(ends_khz, 1)) / log_step
    mels = np.linspace(lowest, highest, count + 2)
    corners_hz = 1000 * np.where(mels < 15, mels / 15, np.exp(log_step * (mels - 15)))
    left, centre, right = corners_hz[:-2], corners_hz[1:-1], corners_hz[2:]
    hertz = np.fft.rfftfreq(fft_size, 1 / rate)[:, None]
    triangles = np.maximum(0, np.minimum((hertz - left) / (centre - left), (right - hertz) / (right - centre)))
    return torch.from_numpy(triangles * 2 / (right - left)).float()


class FilterBank(nn.Module):
    """Multiplies by a [bins, filters] matrix a band at a time, since each filter is zero nearly everywhere."""

    _FILTERS_PER_BAND = 48

    def __init__(self, filters: Tensor) -> None:
        super().__init__()
        self._bins = []
        for index, band in enumerate(filters.split(self._FILTERS_PER_BAND, dim=1)):
            used = band.any(dim=1).nonzero()
            self._bins.append(slice(int(used[0]), int(used[-1]) + 1))
            self.register_buffer(f"band_{index}", band[self._bins[-1]].contiguous(), persistent=False)

    def forward(self, power: Tensor) -> Tensor:
        """Map [..., bins] to [..., filters]."""
        return torch.cat([power[..., bins] @ band for bins, band in zip(self._bins, self.buffers(), strict=True)], -1)


class LogMel(nn.Module):
    """The paper's log-mel spectrogram: 229 bands, 100 frames a second."""

    HOP = 160
    WINDOW = 2048
    BINS = 229

    window: Tensor
    filters: Tensor

    def __init__(self) -> None:
        super().__init__()
        filters = mel_filters(SAMPLE_RATE, self.WINDOW, self.BINS, 30, SAMPLE_RATE / 2)
        self.register_buffer("window", torch.hann_window(self.WINDOW), persistent=False)
        self.register_buffer("filters", filters, persistent=False)

    def forward(self, waveform: Tensor, pad_mode: str | None = "reflect") -> Tensor:
        """Map [batch, samples] at 16 kHz to [batch, frames, 229] in decibels."""
        with torch.autocast(waveform.device.type, enabled=False):
            power = power_spectrum(waveform, self.window, self.HOP, pad_mode) @ self.filters
            return 10 * torch.log10(power.clamp(min=1e-10))


class SemitoneSpectra(nn.Module):
    """Three window lengths on one log-frequency axis: long ones resolve the bass, short ones the attacks."""

    HOP = 320
    WINDOWS = (4096, 2048, 512)
    ROWS = 99
    BINS_PER_ROW = 3
    CHANNELS = len(WINDOWS) * BINS_PER_ROW

    def __init__(self) -> None:
        super().__init__()
        pitch = LOWEST_PITCH + (np.arange(self.ROWS * self.BINS_PER_ROW) - 1) / self.BINS_PER_ROW
        centres = 440 * 2 ** ((pitch - 69) / 12)
        widths = centres * (2 ** (1 / 12 / self.BINS_PER_ROW) - 1)
        for size in self.WINDOWS:
            self.register_buffer(f"window_{size}", torch.hann_window(size) / size, persistent=False)
        self.banks = nn.ModuleList(FilterBank(triangular_filters(centres, widths, size)) for size in self.WINDOWS)

    def forward(self, waveform: Tensor) -> Tensor:
        """Map [batch, samples] at 16 kHz and unit RMS to channels-last [batch, 9, frames, 99]."""
        with torch.autocast(waveform.device.type, enabled=False):
            spectra = [
                bank(power_spectrum(waveform, self.get_buffer(f"window_{size}"), self.HOP, "constant"))
                for size, bank in zip(self.WINDOWS, self.banks, strict=True)
            ]
            compressed = torch.stack(spectra, dim=-1).sqrt_().mul_(1500).add_(1).log_().sub_(1.5).mul_(0.6)
            return compressed.view(len(waveform), -1, self.ROWS, self.CHANNELS).permute(0, 3, 1, 2)
