"""3x3 convolutions by Winograd's F(4x4, 3x3) (Lavin and Gray), which needs a quarter of the multiplications.

The transforms are compiled loops: as torch operations they cost as much as the method saves.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from formats.performance import Array

TILE = 4
_PATCH = TILE + 2
# Few enough to stay in cache between the transforms, and enough to keep Python's share small.
_CHUNK_TILES = 120
# The kernel's polynomial at 0, 1, -1, 2, -2 and infinity, over the interpolation's denominators.
_KERNEL_TRANSFORM = (
    torch.tensor([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]).double() / 24
)
_TWO, _FOUR, _EIGHT, _ZERO = np.array([2, 4, 8, 0], np.float32)


def _compiled(function: Callable[..., None]) -> Any:
    options: dict[str, Any] = {"nogil": True, "fastmath": {"contract", "nsz"}}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        # Neither the installation nor the user's cache folder is writable.
        return numba.njit(**options)(function)


class WinogradBlock:
    """Two convolutions with ReLUs, then the mean of neighbouring bins, in float32 on the CPU."""

    def __init__(self, first: tuple[Tensor, Tensor], second: tuple[Tensor, Tensor]) -> None:
        """Each layer is its (kernel, bias)."""
        # With one input channel, a plain product over the nine neighbours is cheaper.
        self._is_input = first[0].shape[1] == 1
        self._first = first[0].flatten(1) if self._is_input else transform_kernel(first[0]), first[1]
        self._second = transform_kernel(second[0]), second[1]

    def __call__(self, image: Tensor) -> Tensor:
        """Map [frames, bins, inputs] to [frames, bins / 2, outputs]."""
        if self._is_input:
            neighbours = functional.pad(image[..., 0], (1, 1, 1, 1)).unfold(0, 3, 1).unfold(1, 3, 1).flatten(2)
            image = functional.linear(neighbours, *self._first).relu_()
        else:
            image = convolve_relu(image, *self._first, halves_width=False)
        return convolve_relu(image, *self._second, halves_width=True)


def transform_kernel(kernel: Tensor) -> Tensor:
    """[outputs, inputs, 3, 3] to [36, inputs, outputs]."""
    return (
        torch.einsum("ay,bx,oiyx->abio", _KERNEL_TRANSFORM, _KERNEL_TRANSFORM, kernel.double())
        .flatten(0, 1)
        .float()
        .contiguous()
    )


def convolve_relu(image: Tensor, kernel: Tensor, bias: Tensor, halves_width: bool) -> Tensor:
    """A zero-padded convolution of [height, width, channels] and a ReLU, then perhaps the mean of column pairs."""
    (height, width, inputs), outputs = image.shape, len(bias)
    across = -(-width // TILE)
    down = max(1, _CHUNK_TILES // across)
    result = image.new_empty(height, width // 2 if halves_width else width, outputs)
    pixels, results, biases = (
        image.contiguous().numpy().reshape(height, -1),
        result.numpy().reshape(height, -1),
        bias.numpy(),
    )
    for top in range(0, height, down * TILE):
        tiles = min(down, -(-(height - top) // TILE)) * across
        patches = image.new_empty(_PATCH**2, tiles, inputs)
        _gather(pixels, top, across, patches.numpy())
        _scatter(torch.bmm(patches, kernel).numpy(), biases, top, across, halves_width, results)
    return result


@_compiled
def _spread(source: Array, start: int, step: int, target: Array, place: int, stride: int, count: int) -> None:
    """The input transform along one axis: six runs of `count` values, `step` apart, to six runs `stride` apart."""
    a, b, c = source[start:], source[start + step :], source[start + 2 * step :]
    d, e, f = source[start + 3 * step :], source[start + 4 * step :], source[start + 5 * step :]
    u, v, w = target[place:], target[place + stride :], target[place + 2 * stride :]
    x, y, z = target[place + 3 * stride :], target[place + 4 * stride :], target[place + 5 * stride :]
    for i in range(count):
        even, odd, near, far = e[i] - _FOUR * c[i], d[i] - _FOUR * b[i], e[i] - c[i], d[i] - b[i]
        first, last = _FOUR * (a[i] - c[i]) + near, f[i] - d[i] - _FOUR * far
        u[i], v[i], w[i], x[i], y[i], z[i] = first, even + odd, even - odd, near + _TWO * far, near - _TWO * far, last


@_compiled
def _collect(source: Array, start: int, step: int, target: Array, place: int, stride: int, count: int) -> None:
    """The output transform along one axis: six runs to four."""
    a, b, c = source[start:], source[start + step :], source[start + 2 * step :]
    d, e, f = source[start + 3 * step :], source[start + 4 * step :], source[start + 5 * step :]
    w, x, y, z = target[place:], target[place + stride :], target[place + 2 * stride :], target[place + 3 * stride :]
    for i in range(count):
        near, odd, far, steep = b[i] + c[i], b[i] - c[i], d[i] + e[i], d[i] - e[i]
        w[i], x[i], y[i], z[i] = a[i] + near + far, odd + _TWO * steep, near + _FOUR * far, odd + _EIGHT * steep + f[i]


@_compiled
def _gather(pixels: Array, top: int, across: int, patches: Array) -> None:
    """Fill [36, tiles, channels] from the rows of [height, width x channels] that start at `top`."""
    _, tiles, channels = patches.shape
    line, flat = (across * TILE + 2) * channels, patches.reshape(-1)
    rows, mixed = np.zeros(_PATCH * line, np.float32), np.empty(_PATCH * line, np.float32)
    for down in range(tiles // across):
        for row in range(_PATCH):
            y, padded = top + down * TILE + row - 1, rows[row * line + channels :]
            if 0 <= y < len(pixels):
                for i, value in enumerate(pixels[y]):
                    padded[i] = value
            else:
                padded[: pixels.shape[1]] = 0
        _spread(rows, 0, line, mixed, 0, line, line)
        for row in range(_PATCH):
            for tile in range(across):
                place = (row * _PATCH * tiles + down * across + tile) * channels
                _spread(mixed, row * line + tile * TILE * channels, channels, flat, place, tiles * channels, channels)


@_compiled
def _scatter(products: Array, bias: Array, top: int, across: int, halves_width: bool, results: Array) -> None:
    """From [36, tiles, channels] to the rows of [height, width x channels] that start at `top`."""
    _, tiles, channels = products.shape
    run, flat = across * channels, products.reshape(-1)
    mixed, row = np.empty(TILE * _PATCH * run, np.float32), np.empty(TILE * run, np.float32)
    for down in range(tiles // across):
        for column in range(_PATCH):
            _collect(
                flat,
                column * tiles * channels + down * run,
                _PATCH * tiles * channels,
                mixed,
                column * run,
                _PATCH * run,
                run,
            )
        for y in range(min(TILE, len(results) - top - down * TILE)):
            _collect(mixed, y * _PATCH * run, run, row, 0, run, run)
            target = results[top + down * TILE + y]
            for x in range(len(target) // channels):
                source, out = 2 * x if halves_width else x, target[x * channels :]
                left = row[source % TILE * run + source // TILE * channels :]
                right = left[run:] if halves_width else left
                for i in range(channels):
                    out[i] = (max(left[i] + bias[i], _ZERO) + max(right[i] + bias[i], _ZERO)) / _TWO
