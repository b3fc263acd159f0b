"""Layers on a channels-last (time, row) grid, with backward passes that are quick on a CPU."""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional


class GridConv(nn.Module):
    """A same-size convolution over (time, row). Its weight is a matrix, which Muon needs."""

    def __init__(
        self, inputs: int, outputs: int, frames: int = 1, rows: int = 1, dilation: int = 1, gain: float = 1.0
    ) -> None:
        super().__init__()
        self.shape = (outputs, frames, rows, inputs)
        self.dilation = dilation
        fan_in = frames * rows * inputs
        self.weight = nn.Parameter(torch.randn(outputs, fan_in) * gain / math.sqrt(fan_in))
        self.bias = nn.Parameter(torch.zeros(outputs))

    def forward(self, grid: Tensor) -> Tensor:
        """Map [batch, inputs, frames, rows] to [batch, outputs, frames, rows]."""
        kernel = self.weight.view(self.shape).permute(0, 3, 1, 2)
        is_plain_cpu = grid.device.type == "cpu" and not torch.is_autocast_enabled("cpu")
        if is_plain_cpu and grid.requires_grad and kernel.shape[3] == 1:
            result: Tensor = _TimeConv.apply(grid, kernel, self.bias, self.dilation)
            return result
        return _convolve(grid, kernel, self.bias, self.dilation)


def _convolve(grid: Tensor, kernel: Tensor, bias: Tensor | None, dilation: int) -> Tensor:
    frames, rows = kernel.shape[2:]
    # Dilation does nothing to a 1x1 kernel, but makes one-thread torch choose oneDNN over its slow fallback.
    spacing = (dilation if frames > 1 else 2, 1)
    return functional.conv2d(grid, kernel, bias, padding=(frames // 2 * dilation, rows // 2), dilation=spacing)


class _TimeConv(torch.autograd.Function):
    """A convolution along time whose weight gradient is plain matrix products, twice as fast as oneDNN's on AVX2."""

    @staticmethod
    def forward(ctx: Any, grid: Tensor, kernel: Tensor, bias: Tensor, dilation: int) -> Tensor:
        ctx.save_for_backward(grid, kernel)
        ctx.dilation = dilation
        return _convolve(grid, kernel, bias, dilation)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, Tensor, Tensor, None]:
        grid, kernel = ctx.saved_tensors
        gradient = gradients[0].contiguous(memory_format=torch.channels_last)
        inputs, outputs = (tensor.permute(0, 2, 3, 1).flatten(1, 2) for tensor in (grid, gradient))
        taps, cells = kernel.shape[2], inputs.shape[1]
        kernel_gradient = kernel.new_zeros(taps, *kernel.shape[:2])
        for tap in range(taps):
            shift = (tap - taps // 2) * ctx.dilation * grid.shape[3]
            later, earlier = max(shift, 0), max(-shift, 0)
            kernel_gradient[tap].addbmm_(outputs[:, earlier : cells - later].mT, inputs[:, later : cells - earlier])
        grid_gradient = _convolve(gradient, kernel.flip(2).transpose(0, 1), None, ctx.dilation)
        return grid_gradient, kernel_gradient.permute(1, 2, 0)[..., None], outputs.sum((0, 1)), None


class StackShifted(torch.autograd.Function):
    """Copies of a grid shifted along its rows, stacked as channels.

    Autograd's own backward pass would allocate a padded grid for every shift.
    """

    @staticmethod
    def forward(ctx: Any, grid: Tensor, shifts: tuple[int, ...]) -> Tensor:
        """Map [batch, channels, frames, rows] to [batch, shifts x channels, frames, rows], padding with zeros."""
        ctx.shifts = shifts
        rows, below = grid.shape[3], -min(shifts)
        padded = functional.pad(grid.permute(0, 2, 3, 1), (0, 0, below, max(shifts)))
        stack = torch.cat([padded[:, :, below + shift : below + shift + rows] for shift in shifts], dim=3)
        return stack.permute(0, 3, 1, 2)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        """Return the gradient of the grid: each copy's gradient, shifted back and summed."""
        parts = gradients[0].permute(0, 2, 3, 1).chunk(len(ctx.shifts), dim=3)
        total, rows = parts[0].new_zeros(parts[0].shape), parts[0].shape[2]
        for shift, part in zip(ctx.shifts, parts, strict=True):
            up, down = max(shift, 0), max(-shift, 0)
            # In bfloat16, torch adds runs as short as these channels one value at a time.
            total[:, :, up : rows - down] += part[:, :, down : rows - up].contiguous()
        return total.permute(0, 3, 1, 2), None
