"""Run Transkun on segments, and find each track's best intervals from every possible starting frame."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from model.core.features import FilterBank
from model.inference.runner import Activations, NetworkRunner
from model.inference.segments import Segment
from model.transkun.backbone import Backbone
from model.transkun.viterbi import best_interval_ends

_SEGMENT_BYTES = 600 << 20
_CACHED_FRAMES = 16


class TranskunRunner(NetworkRunner):
    """Its activations are `tokens`, and for each track and frame: `leads_to`, and `is_instant`.

    `leads_to` is the end of the interval that starts at a frame, or 0 if it is best to start none there.
    """

    def __init__(self, network: Any, device: torch.device, dtype: torch.dtype) -> None:
        super().__init__(network, device, dtype, _SEGMENT_BYTES)
        self._backbone, self._hop = Backbone(network, dtype), network.hopSize
        mel = network.framewiseFeatureExtractor
        self._windows = torch.cat([mel.spectrogramExtractor.win[None], mel.spectrogramExtractor.winGen.get().T])
        self._bins, self._floor = int(mel.freq2mels.any(1).nonzero().max()) + 1, mel.eps
        self._filters = FilterBank(mel.freq2mels[: self._bins] / network.windowSize)
        self._maps = _score_maps(network, dtype)

    def inference(self) -> Any:
        """Enter inference mode without autocast, since the backbone sets each step's precision itself."""
        # The backbone chooses the precision of each step itself.
        return torch.inference_mode()

    def activations(self, segments: Sequence[Segment]) -> list[Activations]:
        """Return `tokens`, `leads_to` and `is_instant` for each segment. All must have one length."""
        image = self.features(self.upload(segments))
        tokens = self._backbone(image)
        paths = self._best_paths(tokens.flatten(0, 1), image.shape[2])
        # This waits for the device, so it comes after all the work is queued.
        if not tokens.isfinite().all():
            raise FloatingPointError("the network's output is not finite")
        outputs = tokens, *(path.unflatten(0, tokens.shape[:2]) for path in paths)
        arrays = zip(*(output.cpu().numpy() for output in outputs), strict=True)
        return [dict(zip(("tokens", "leads_to", "is_instant"), own, strict=True)) for own in arrays]

    def features(self, audio: Tensor) -> Tensor:
        """[batch, windows, frames, mel bins], from audio that is standardised over each segment's frames."""
        size = self._windows.shape[1]
        padded = functional.pad(audio, (size // 2, size // 2 + -audio.shape[1] % self._hop))
        frames = padded.unfold(1, size, self._hop)
        spread, mean = torch.std_mean(frames, dim=(1, 2), keepdim=True)
        step = _CACHED_FRAMES if audio.device.type == "cpu" else frames.shape[1]
        mels = []
        for chunk in ((padded[:, None] - mean) / (spread + 1e-8)).unfold(2, size, self._hop).split(step, 2):
            spectrum = torch.fft.rfft(chunk * self._windows[:, None])[..., : self._bins]
            mels.append(self._filters(torch.addcmul(spectrum.real.square(), spectrum.imag, spectrum.imag)))
        return torch.cat(mels, 2).div_(self._floor).log1p_().div_(-math.log(self._floor))

    def _best_paths(self, tokens: Tensor, frames: int) -> tuple[Tensor, Tensor]:
        """`leads_to` and `is_instant`, from [tracks, steps, width] tokens."""
        tokens = tokens.to(self.dtype)
        starts, ends, terms = (
            functional.linear(tokens, weight).view(len(tokens), -1, len(bias))[:, :frames].add(bias)
            for weight, bias in self._maps
        )
        end_terms, instants = terms.unbind(2)
        return best_interval_ends(starts, ends, end_terms, instants.clamp(min=0)).short(), instants > 0


def _score_maps(network: Any, dtype: torch.dtype) -> list[tuple[Tensor, Tensor]]:
    """From a token to each of its frames': vector as a start, vector as an end, and two terms of the score.

    An interval scores (Q end + q) . (K start + k). With K moved to the other side, a start needs no map of its own.
    """
    upsample, scorer = network.backbone.upConv1dSkip, network.scorer.map[0]
    width = upsample.out_channels
    (ends, starts, instant), biases = scorer.weight.split(width), scorer.bias.split(width)
    moved = torch.cat([starts, biases[1][:, None]], dim=1).T / math.sqrt(width)
    weight, bias = torch.cat([moved @ ends, instant]), torch.cat([moved @ biases[0], biases[2]])
    by_frame = upsample.weight.permute(2, 1, 0)
    maps = [(by_frame, upsample.bias)] + [
        (rows @ by_frame, rows @ upsample.bias + own)
        for rows, own in zip(weight.split(width), bias.split(width), strict=True)
    ]
    return [(matrix.flatten(0, 1).to(dtype).contiguous(), offset) for matrix, offset in maps]
