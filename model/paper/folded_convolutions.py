"""One branch of the paper's network, from log-mel frames to the input of its GRU, with the norms folded in."""

import functools
import logging
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.utils import fuse_conv_bn_weights, fuse_linear_bn_weights

from model.paper.network import Branch, ConvBlock

logger = logging.getLogger(__name__)

REACH = 8
"""Frames either side that the eight convolutions see."""

_Layer = tuple[Tensor, Tensor]


def _folded(layer: nn.Conv2d | nn.Linear, norm: nn.BatchNorm1d | nn.BatchNorm2d) -> _Layer:
    fuse = fuse_conv_bn_weights if isinstance(layer, nn.Conv2d) else fuse_linear_bn_weights
    assert norm.running_mean is not None and norm.running_var is not None
    weight, bias = fuse(layer.weight, None, norm.running_mean, norm.running_var, norm.eps, norm.weight, norm.bias)
    return weight.detach(), bias.detach()


@functools.cache
def _winograd_block() -> Callable[[_Layer, _Layer], Callable[[Tensor], Tensor]] | None:
    """The class of compiled blocks, or None if Numba cannot load, compile or read its cache."""
    try:
        from model.paper.winograd import WinogradBlock

        layer = torch.zeros(2, 2, 3, 3), torch.zeros(2)
        WinogradBlock(layer, layer)(torch.zeros(4, 4, 2))
    except Exception as error:
        logger.warning("Numba cannot be used (%r), so the paper's model runs more slowly.", error)
        return None
    return WinogradBlock


class FoldedConvolutions:
    """A branch's convolutions and embedding for inference, with each batch norm folded into its layer."""

    def __init__(self, branch: Branch, dtype: torch.dtype) -> None:
        weight, bias = _folded(branch.embed, branch.embed_norm)
        # Winograd loses too much in half precision, and on a GPU cuDNN chooses its own algorithm.
        winograd = _winograd_block() if weight.device.type == "cpu" and dtype == torch.float32 else None
        blocks = [block for block in branch.blocks if isinstance(block, ConvBlock)]
        layers = [(_folded(block.conv1, block.norm1), _folded(block.conv2, block.norm2)) for block in blocks]
        self._blocks = [winograd(*pair) if winograd else _DirectBlock(*pair, dtype) for pair in layers]
        # The blocks give bins, then channels; the plain network flattens the other way round.
        self._embed = weight.unflatten(1, (blocks[-1].conv2.out_channels, -1)).mT.flatten(1).to(dtype), bias.to(dtype)

    def __call__(self, frames: Tensor, is_frame: Tensor | None = None) -> Tensor:
        """Map [frames, mel bins] to [frames, 768].

        Off the CPU, several pieces can be joined along time. `is_frame` is then false on the gaps between them, which
        every layer sees as zero padding.
        """
        image = frames[..., None]
        for block in self._blocks:
            image = block(image, is_frame) if isinstance(block, _DirectBlock) else block(image)
        return functional.linear(image.flatten(1), *self._embed).relu_()


class _DirectBlock:
    """[frames, bins, channels] in, and half the bins out."""

    def __init__(self, first: _Layer, second: _Layer, dtype: torch.dtype) -> None:
        self._layers = [
            (weight.to(dtype, memory_format=torch.channels_last), bias.to(dtype)) for weight, bias in (first, second)
        ]

    def __call__(self, image: Tensor, is_frame: Tensor | None) -> Tensor:
        image = image[None].permute(0, 3, 1, 2)
        for weight, bias in self._layers:
            if is_frame is not None:
                image.mul_(is_frame[:, None])
            image = functional.conv2d(image, weight, bias, padding=1).relu_()
        return functional.avg_pool2d(image, (1, 2))[0].permute(1, 2, 0)
