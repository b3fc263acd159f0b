"""The two pedal networks of Liang, Fazekas and Sandler (2019), and their training losses."""

import itertools
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from model.core.features import power_spectrum

FRAME_RATE = 100
BEFORE_PRESS, AFTER_PRESS = 20, 30
SEGMENT_FRAMES, WINDOW_FRAMES = 200, 30

_BANDS, _FILTERS = 128, 21
_EXCERPTS_PER_CLIP = {"onset": 4, "segment": 2}


class Detector(nn.Module):
    """A convolutional binary classifier of mel spectrogram excerpts."""

    def __init__(self) -> None:
        super().__init__()
        self.input_norm = nn.BatchNorm2d(1)
        # The image is time by frequency.
        self.shapes = nn.ModuleList(nn.Conv2d(1, _FILTERS // 3, size) for size in ((3, 20), (3, 3), (20, 3)))
        layers: list[nn.Module] = []
        for index, pool in enumerate((2, 2, 2, 4)):
            layers += [nn.Conv2d(_FILTERS, _FILTERS, 3, padding=1)] if index else []
            layers += [nn.BatchNorm2d(_FILTERS), nn.ReLU(), nn.MaxPool2d(pool, ceil_mode=True), nn.Dropout(0.25)]
        self.layers, self.output = nn.Sequential(*layers), nn.Linear(_FILTERS, 2)

    def forward(self, excerpts: Tensor) -> Tensor:
        """Map excerpts of shape (n, frames, bands), in dB, to logits of shape (n, 2): no pedal, and pedal."""
        image, maps = self.input_norm(excerpts[:, None]), []
        for layer in self.shapes:
            frames, bands = layer.weight.shape[2:]  # type: ignore[index]
            maps.append(layer(functional.pad(image, ((bands - 1) // 2, bands // 2, (frames - 1) // 2, frames // 2))))
        logits: Tensor = self.output(
            self.layers(torch.cat(maps, 1).contiguous(memory_format=torch.channels_last)).mean((2, 3))
        )
        return logits


class LiangNetwork(nn.Module):
    """A pedal-onset detector and a pedalled-segment detector. The STFT window is 23 ms at any `sample_rate`."""

    window: Tensor
    filters: Tensor

    def __init__(self, sample_rate: int = 44_100) -> None:
        super().__init__()
        from librosa.filters import mel

        if sample_rate <= 0 or sample_rate % FRAME_RATE:
            raise ValueError("sample_rate must be a multiple of 100")
        self.sample_rate, size = sample_rate, 2 * round(512 * sample_rate / 44_100)
        # Padding the window keeps the lowest bands from falling between the bins.
        window = functional.pad(torch.hann_window(size), ((max(1024, size) - size) // 2,) * 2)
        self.register_buffer("window", window, persistent=False)
        filters = mel(sr=sample_rate, n_fft=len(window), n_mels=_BANDS)
        self.register_buffer("filters", torch.from_numpy(filters.T.copy()), persistent=False)
        self.onset, self.segment = Detector(), Detector()

    def forward(self, waveform: Tensor) -> Tensor:
        """Map audio of shape (batch, samples) to the detectors' mel spectrogram: (batch, frames, bands), in dB."""
        with torch.autocast(waveform.device.type, enabled=False):
            power = power_spectrum(waveform, self.window, self.sample_rate // FRAME_RATE, "constant") @ self.filters
            return 10 * torch.log10(power.clamp(min=1e-10))

    def losses(self, batch: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Return each detector's cross-entropy, on excerpts drawn from the batch with the two classes balanced."""
        mels, is_down = self(batch["audio"]), batch["pedal_frame"][..., 0].cpu().numpy() > 0.5
        is_known = batch["pedal_frame_mask"][:, 0, 0].cpu().numpy() > 0
        losses = {}
        for name, detector, choices in (
            ("onset", self.onset, _onset_excerpts),
            ("segment", self.segment, _segment_excerpts),
        ):
            by_class: tuple[list[tuple[int, Tensor]], ...] = [], []
            for clip in np.flatnonzero(is_known):
                for frames, label in choices(is_down[clip]):
                    by_class[label].append((int(clip), frames))
            count = _EXCERPTS_PER_CLIP[name] * len(mels) // 2
            drawn = [
                (*own[index], label)
                for label, own in enumerate(by_class)
                if own
                for index in torch.randint(len(own), (count,))
            ]
            loss = mels.new_zeros(()) + 0 * detector.output.bias.sum()
            if drawn:
                logits = detector(torch.stack([mels[clip, frames] for clip, frames, _ in drawn])).float()
                loss = functional.cross_entropy(
                    logits, torch.tensor([label for *_, label in drawn], device=mels.device)
                )
            losses["pedal_onset" if name == "onset" else "pedal_frame"] = loss
        return losses


def _onset_excerpts(is_down: np.ndarray) -> list[tuple[Tensor, int]]:
    """Return (frame indices, label) for an excerpt around each press (1), and for some away from any press (0)."""
    presses = np.flatnonzero(is_down[1:] & ~is_down[:-1]) + 1
    places = np.arange(BEFORE_PRESS, len(is_down) - AFTER_PRESS)
    others = places[(np.abs(places[:, None] - presses) > BEFORE_PRESS).all(1)][::7]
    around = torch.arange(-BEFORE_PRESS, AFTER_PRESS)
    return [
        (around + int(frame), label)
        for label, own in enumerate((others, np.intersect1d(presses, places)))
        for frame in own
    ]


def _segment_excerpts(is_down: np.ndarray) -> list[tuple[Tensor, int]]:
    """From each stretch with the pedal down or up, a part of 0.3 to 2 s that is repeated to fill 2 s."""
    edges = [0, *np.flatnonzero(np.diff(is_down)) + 1, len(is_down)]
    excerpts = []
    for start, stop in itertools.pairwise(map(int, edges)):
        if stop - start >= WINDOW_FRAMES:
            length = int(torch.randint(WINDOW_FRAMES, min(stop - start, SEGMENT_FRAMES) + 1, ()))
            first = int(torch.randint(start, stop - length + 1, ()))
            excerpts.append((first + torch.arange(SEGMENT_FRAMES) % length, int(is_down[start])))
    return excerpts
