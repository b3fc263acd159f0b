"""Is it solo piano? A small classifier of the sound alone, so that it serves every transcription model."""

import functools
import itertools

import numpy as np
import safetensors.torch
import torch
from torch import Tensor, nn
from torch.nn.utils import fuse_conv_bn_eval

from formats.audio.waveform import SAMPLE_RATE, Waveform
from formats.performance import Array
from model.core.assets import ASSETS
from model.core.features import FilterBank, power_spectrum, triangular_filters
from model.core.runtime import on_one_core

WEIGHTS = ASSETS / "piano_solo.safetensors"
KINDS = ("piano", "other_instruments", "speech", "noise")
WINDOW_S = 3

_FFT_SIZE = 1024
_HOP = 400
_WINDOWS_PER_BATCH = 8
# A window this far below the recording's level is a pause, and counts neither way.
_PAUSE_BELOW = 0.04
_SILENT_RMS = 1e-5
# Far fewer kinds of other music are heard in training than there are, so the score leans their way.
_ODDS_AGAINST = 6


class SoloNetwork(nn.Module):
    """3 s of audio, at any level, to logits over `KINDS`."""

    window: Tensor

    def __init__(self) -> None:
        super().__init__()
        centres = 300 * np.geomspace(1.15, 26, 112) - 300
        self.register_buffer("window", torch.hann_window(_FFT_SIZE), persistent=False)
        self.filters = FilterBank(triangular_filters(centres, np.gradient(centres), _FFT_SIZE))
        layers: list[nn.Module] = []
        for inputs, outputs, stride in ((1, 16, 2), (16, 32, 2), (32, 32, 1), (32, 48, 2), (48, 64, 2)):
            layers += [nn.Conv2d(inputs, outputs, 3, stride, 1, bias=False), nn.BatchNorm2d(outputs), nn.ReLU()]
        self.convolutions = nn.Sequential(*layers)
        self.classify = nn.Sequential(nn.Linear(128, 64), nn.ReLU(), nn.Linear(64, len(KINDS)))

    def spectrogram(self, windows: Tensor) -> Tensor:
        power = self.filters(power_spectrum(windows, self.window, _HOP, None))
        return torch.log10(power / power.mean((1, 2), keepdim=True).clamp(min=1e-20) + 1e-4) / 2 + 0.7

    def forward(self, spectrogram: Tensor) -> Tensor:
        maps = self.convolutions(spectrogram[:, None])
        logits: Tensor = self.classify(torch.cat([maps.mean((2, 3)), maps.amax(3).mean(2)], dim=1))
        return logits


@functools.cache
def _shipped_network() -> SoloNetwork:
    network = SoloNetwork()
    network.load_state_dict(safetensors.torch.load_file(WEIGHTS))
    layers = list(network.eval().convolutions)
    folded = [
        nn.Sequential(fuse_conv_bn_eval(convolution, norm), nn.ReLU(inplace=True))  # type: ignore[type-var,arg-type]
        for convolution, norm in zip(layers[::3], layers[1::3], strict=True)
    ]
    network.convolutions = nn.Sequential(*folded).to(memory_format=torch.channels_last)  # type: ignore[call-overload]
    return network


def piano_solo_measures(waveform: Waveform, network: SoloNetwork | None = None) -> dict[str, object]:
    """`piano_solo_score` is the mean chance of solo piano over the windows that are not pauses."""
    chances, is_heard = on_one_core(lambda: _listen(waveform, network))
    piano = chances[is_heard, 0]
    score = float((piano / (piano + _ODDS_AGAINST * (1 - piano))).mean()) if len(piano) else 0.0
    return {"piano_solo_score": score, "non_piano": non_piano_stretches(chances, is_heard, waveform.duration_s)}


def _listen(waveform: Waveform, network: SoloNetwork | None) -> tuple[Array, Array]:
    size = min(WINDOW_S * SAMPLE_RATE, max(len(waveform), _FFT_SIZE))
    # The last window steps back to be whole.
    starts = np.minimum(np.arange(0, len(waveform), size), max(0, len(waveform) - size))
    chances, levels = hear_windows(waveform, starts, size, network)
    return chances, levels > max(_PAUSE_BELOW * waveform.rms, _SILENT_RMS)


def hear_windows(
    waveform: Waveform, starts: Array, size: int, network: SoloNetwork | None = None
) -> tuple[Array, Array]:
    """The chances of `KINDS` in each window, and its level."""
    network, chances, levels = network or _shipped_network(), [], []
    for first in range(0, len(starts), _WINDOWS_PER_BATCH):
        windows = np.stack([waveform.read(start, start + size) for start in starts[first : first + _WINDOWS_PER_BATCH]])
        with torch.inference_mode():
            batch = torch.from_numpy(windows).to(network.window.device)
            chances.append(network(network.spectrogram(batch)).softmax(1).cpu().numpy())
        levels.append(windows.std(axis=1))
    return np.concatenate(chances), np.concatenate(levels)


def non_piano_stretches(chances: Array, is_heard: Array, duration_s: float) -> list[dict[str, object]]:
    """Runs of windows that are probably not piano. A lone window needs to be nearly certain."""
    stretches: list[dict[str, object]] = []
    for is_other, run in itertools.groupby(
        range(len(chances)), lambda index: is_heard[index] and chances[index, 0] < 0.3
    ):
        windows = list(run)
        if is_other and chances[windows, 0].prod() < 0.02:
            start_s, end_s = float(windows[0] * WINDOW_S), float(min((windows[-1] + 1) * WINDOW_S, duration_s))
            stretches.append(
                {"start_s": start_s, "end_s": end_s, "kind": KINDS[1 + chances[windows, 1:].sum(axis=0).argmax()]}
            )
    return stretches
