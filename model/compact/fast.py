"""The compact network on compiled CPU kernels. Tests compare its outputs with the plain network's."""

import copy
import logging

import torch
from torch import Tensor

from formats.performance import KEY_COUNT
from model.compact.grid_layers import GridConv
from model.compact.network import CompactNetwork, FirstPass, HarmonicBlock
from model.kernels.compiler import vector_lanes
from model.kernels.convolution import PANEL, Convolution
from model.kernels.lstm import BidirectionalLSTM
from model.kernels.time_convolution import ResidualTimeConvolution

logger = logging.getLogger(__name__)


def with_cpu_kernels(network: CompactNetwork) -> CompactNetwork:
    """Return a copy of `network` for float32 inference, or `network` itself where the kernels cannot run."""
    if not vector_lanes() or len(network.stem.bias) % PANEL:
        return network
    fast = copy.deepcopy(network).cpu()
    try:
        fast.compiled_first_pass = _CompiledFirstPass(fast)
        if fast.second_pass:
            fast.revise_pedal.add_module("history", BidirectionalLSTM(fast.revise_pedal.history))
    except (OSError, RuntimeError) as error:
        logger.warning("The CPU kernels cannot be compiled (%s), so the compact model runs more slowly.", error)
        return network
    return fast


class _CompiledFirstPass:
    """`CompactNetwork.first_pass`, one segment at a time."""

    def __init__(self, network: CompactNetwork) -> None:
        self._network = network
        self._stem, self._merge, self._note_head = map(_compiled, (network.stem, network.merge, network.note_head))
        self._blocks = [_CompiledBlock(block) for block in network.blocks if isinstance(block, HarmonicBlock)]
        self._whole_piano, self._per_key = map(BidirectionalLSTM, (network.whole_piano, network.per_key))

    def __call__(self, spectra: Tensor) -> FirstPass:
        segments = [self._segment(each) for each in spectra.permute(0, 2, 3, 1)]
        parts = zip(*segments, strict=True)
        return FirstPass(*(torch.stack(part) if len(part) > 1 else part[0][None] for part in parts))

    def _segment(self, spectra: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        grid = self._stem(spectra, self._network.row_bias[0], relu=True)
        for block in self._blocks[:-1]:
            grid = block(grid, grid.shape[1])
        # Nothing reads the last block's rows above the keyboard.
        keys = self._blocks[-1](grid, KEY_COUNT)
        context, _ = self._whole_piano(self._network.register_summary(keys[None]))
        keys += self._network.broadcast(context[0])[:, None]
        history, _ = self._per_key(keys)
        grid = self._merge.add_relu_(keys, history)
        return grid, context[0], self._note_head(grid).permute(2, 0, 1).contiguous()


class _CompiledBlock:
    def __init__(self, block: HarmonicBlock) -> None:
        self._project, layer = _compiled(block.project), block.across_time
        self._across_time = ResidualTimeConvolution(layer.weight, layer.bias, layer.dilation)
        taps = [(0, shift) for shift in block.shifts]
        self._across_pitch = Convolution(block.across_pitch.weight, block.across_pitch.bias, taps)

    def __call__(self, grid: Tensor, rows: int) -> Tensor:
        grid = self._across_pitch.add_relu_(grid[:, :rows], self._project(grid))
        return self._across_time(grid)


def _compiled(layer: GridConv) -> Convolution:
    _, frames, rows, _ = layer.shape
    taps = [((frame - frames // 2) * layer.dilation, row - rows // 2) for frame in range(frames) for row in range(rows)]
    return Convolution(layer.weight, layer.bias, taps)
