"""relu(grid + convolution along time), by Winograd's F(4, 3) (Lavin and Gray), with half the multiplications."""

import functools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from model.kernels.compiler import FLOATS, INT, FunctionBuilder, Value, vector_lanes
from model.kernels.convolution import PANEL, TILE_CELLS, emit_products

# Each tile reads 6 frames and writes the middle 4. The polynomials are evaluated at 0, 1, -1, 2, -2 and infinity.
_READ, _WRITTEN = 6, 4
_WEIGHT_TRANSFORM = ((6, 0, 0), (-4, -4, -4), (-4, 4, -4), (1, 2, 4), (1, -2, 4), (0, 0, 24))
_WEIGHT_DENOMINATOR = 24
_INPUT_TRANSFORM = (
    (4, 0, -5, 0, 1, 0),
    (0, -4, -4, 1, 1, 0),
    (0, 4, -4, -1, 1, 0),
    (0, -2, -1, 2, 1, 0),
    (0, 2, -1, -2, 1, 0),
    (0, 4, 0, -5, 0, 1),
)
_OUTPUT_TRANSFORM = ((1, 1, 1, 1, 1, 0), (0, 1, -1, 2, -2, 0), (0, 1, 1, 4, 4, 0), (0, 1, -1, 8, -8, 1))


class ResidualTimeConvolution:
    """A zero-padded convolution over three frames, with its residual and ReLU, for float32 inference on the CPU."""

    def __init__(self, weight: Tensor, bias: Tensor, dilation: int) -> None:
        """`weight` is [channels, 3 x channels], and the channels must be a multiple of 16."""
        self._channels, self._dilation, self._tile_rows = len(weight), dilation, TILE_CELLS[vector_lanes()]
        taps = weight.detach().double().view(self._channels // PANEL, PANEL, 3, self._channels)
        transform = torch.tensor(_WEIGHT_TRANSFORM).double() / _WEIGHT_DENOMINATOR
        self._weight = torch.einsum("pt,notc->pnco", transform, taps).float().contiguous()
        self._bias = bias.detach().float().view(self._channels).clone()
        self._kernel = _compile(self._tile_rows)

    def __call__(self, grid: Tensor) -> Tensor:
        """Return a new [frames, rows, channels] grid. It needs at least 10 rows."""
        is_readable = grid.is_cpu and grid.dtype == torch.float32 and grid.dim() == 3
        if not is_readable or grid.shape[1] < self._tile_rows or grid.shape[2] != self._channels:
            raise ValueError(f"expected float32 [frames, rows, {self._channels}], got {grid.dtype} {list(grid.shape)}")
        grid = grid.contiguous()
        output = torch.empty_like(grid)
        zeros, discarded, transformed, products = grid.new_zeros(4, _READ, self._tile_rows, self._channels)
        # A dilated convolution is a plain one on every n-th frame.
        for phase in range(min(self._dilation, len(grid))):
            frames = grid[phase :: self._dilation]
            self._kernel(
                grid=frames,
                output=output[phase:],
                frame_stride=self._dilation * grid[0].numel(),
                frames=len(frames),
                rows=grid.shape[1],
                channels=self._channels,
                weight=self._weight,
                bias=self._bias,
                zeros=zeros,
                discarded=discarded,
                transformed=transformed,
                products=products,
            )
        return output


@functools.cache
def _compile(tile_rows: int) -> Callable[..., None]:
    pointers = ("grid", "output", "weight", "bias", "zeros", "discarded", "transformed", "products")
    sizes = ("frame_stride", "frames", "rows", "channels")
    code = FunctionBuilder(PANEL, **dict.fromkeys(pointers, FLOATS), **dict.fromkeys(sizes, INT))
    given = code.arguments
    tile_size, last_row = code.offset((tile_rows, given["channels"])), code.offset(given["rows"], -tile_rows)

    def tile(name: str, frame: Value, row: Value, outside: str) -> Value:
        pointer = code.at(given[name], (frame, given["frame_stride"]), (row, given["channels"]))
        return code.ir.select(code.is_below(frame, given["frames"]), pointer, given[outside])

    with code.loop(given["frames"], _WRITTEN) as first, code.loop(given["rows"], tile_rows) as row:
        # The last tile steps back to be whole.
        row = code.ir.select(code.is_below(row, last_row), row, last_row)
        inputs = [tile("grid", code.offset(first, index - 1), row, "zeros") for index in range(_READ)]
        with code.loop(tile_size, PANEL) as index:
            values = [code.load(code.at(frame, index)) for frame in inputs]
            for point, factors in enumerate(_INPUT_TRANSFORM):
                code.store(
                    _weighted_sum(code, factors, values), code.at(given["transformed"], (point, tile_size), index)
                )
        _emit_pointwise_products(code, tile_rows, tile_size)
        outputs = [tile("output", code.offset(first, index), row, "discarded") for index in range(_WRITTEN)]
        with code.loop(tile_size, PANEL) as index:
            values = [code.load(code.at(given["products"], (point, tile_size), index)) for point in range(_READ)]
            for factors, residual, output in zip(_OUTPUT_TRANSFORM, inputs[1:], outputs, strict=False):
                total = code.ir.fadd(_weighted_sum(code, factors, values), code.load(code.at(residual, index)))
                code.store(code.at_least(total, code.broadcast(0)), code.at(output, index))
    return code.compile()


def _emit_pointwise_products(code: FunctionBuilder, tile_rows: int, tile_size: Value) -> None:
    """One matrix product for each of the six points, from `transformed` to `products`."""
    given, channels = code.arguments, code.arguments["channels"]
    with code.loop(_READ) as point, code.loop(channels, PANEL) as panel:
        starts = [code.offset((point, tile_size), (row, channels)) for row in range(tile_rows)]
        # Point 1 reaches every output with a factor of 1, so it carries the bias.
        is_one = code.ir.icmp_signed("==", point, INT(1))
        sums = [code.load(code.ir.select(is_one, code.at(given["bias"], panel), given["zeros"]))] * tile_rows
        weights = code.at(given["weight"], (code.offset((point, channels), panel), channels))
        emit_products(code, [code.at(given["transformed"], start) for start in starts], weights, channels, sums)
        for start, total in zip(starts, sums, strict=True):
            code.store(total, code.at(given["products"], start, panel))


def _weighted_sum(code: FunctionBuilder, factors: Sequence[int], values: Sequence[Value]) -> Value:
    """Every row of the transforms has a factor of 1, whose value starts the sum."""
    start = factors.index(1)
    total = values[start]
    for index, (factor, value) in enumerate(zip(factors, values, strict=True)):
        if factor and index != start:
            total = code.multiply_add(value, code.broadcast(factor), total)
    return total
