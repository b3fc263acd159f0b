"""Transkun's encoder, rearranged for speed. A test compares its notes with the package's own."""

import contextlib
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

# On a CPU, this many tokens go through a whole block at once, so that they stay in cache.
_CACHED_TOKENS = 900
_OPERATOR_ERRORS = (AttributeError, RuntimeError, TypeError)


class _Linear:
    """A linear layer. On a CPU it prefers oneDNN's operators, which keep the weights packed and fuse the GELU.

    Those operators are private to torch, so the plain ones take over if they are missing or fail.
    """

    def __init__(self, weight: Tensor, bias: Tensor | None, dtype: torch.dtype) -> None:
        self._weight = weight.to(dtype).contiguous()
        self._bias = None if bias is None else bias.to(dtype)
        self._packed: Tensor | None = None
        if weight.device.type == "cpu" and torch.backends.mkldnn.is_available():
            with contextlib.suppress(*_OPERATOR_ERRORS):
                self._packed = torch.ops.mkldnn._reorder_linear_weight(self._weight, _CACHED_TOKENS)

    def __call__(self, tokens: Tensor, gelu: bool = False) -> Tensor:
        if (packed := self._packed) is not None:
            activation: tuple[str, list[float], str] = ("gelu", [], "none") if gelu else ("none", [], "")
            try:
                fused: Tensor = torch.ops.mkldnn._linear_pointwise(tokens, packed, self._bias, *activation)
                return fused
            except _OPERATOR_ERRORS:
                self._packed = None
        result = functional.linear(tokens, self._weight, self._bias)
        return functional.gelu(result) if gelu else result


def _attend(query: Tensor, pairs: Tensor) -> Tensor:
    """`pairs` holds the keys, then the values. The queries are scaled already."""
    if query.device.type != "cpu" or query.dtype == torch.float32:
        return functional.scaled_dot_product_attention(query, pairs[0], pairs[1], scale=1)
    # In half precision on a CPU, this takes half the time of the fused kernel, if rows fill whole vectors.
    places = pairs.shape[3]
    keys, values = functional.pad(pairs, (0, 0, 0, -places % 32))
    scores = query @ keys.mT
    scores[..., places:] = -torch.inf
    return scores.softmax(3) @ values


class _Block:
    """Attention along one axis, then a feed-forward layer. Each residual's scale is folded into its last weights."""

    def __init__(self, attention: Any, feed_forward: Any, dtype: torch.dtype) -> None:
        heads, (widen, *_, narrow) = attention.module, feed_forward.module
        self._heads, self._dtype, self._eps = heads.num_heads, dtype, attention.norm.eps
        self._query = _Linear(heads.q_proj_weight.T * heads.head_dim**-0.5, None, dtype)
        self._key_value = _Linear(torch.cat([heads.k_proj_weight, heads.v_proj_weight], 1).T, None, dtype)
        self._widen = _Linear(widen.weight, widen.bias, dtype)
        self._merge, self._narrow = (
            _Linear(layer.weight * scale[:, None], layer.bias * scale, dtype)
            for layer, scale in ((heads.out_proj, attention.scale), (narrow, feed_forward.scale))
        )

    def update(self, tokens: Tensor, memory: Tensor) -> None:
        """Update `tokens` in place.

        Each line attends to the same line of `memory`; both are [batch, lines, length, width].
        """
        step = max(1, _CACHED_TOKENS // tokens.shape[2]) if tokens.device.type == "cpu" else tokens.shape[1]
        for lines, attended in zip(tokens.split(step, 1), memory.split(step, 1), strict=True):
            query = self._query(self._normalised(lines)).unflatten(3, (self._heads, -1)).flatten(0, 1).transpose(1, 2)
            pairs = self._key_value(attended.contiguous()).unflatten(3, (2, self._heads, -1)).flatten(0, 1)
            mixed = _attend(query, pairs.permute(2, 0, 3, 1, 4))
            lines += self._merge(mixed.transpose(1, 2).reshape(lines.shape))
            lines += self._narrow(self._widen(self._normalised(lines), gelu=True))

    def _normalised(self, tokens: Tensor) -> Tensor:
        power = torch.linalg.vector_norm(tokens, dim=3, keepdim=True).square_().div_(tokens.shape[3])
        normalised = torch.empty(tokens.shape, dtype=self._dtype, device=tokens.device)
        return torch.mul(tokens, power.add_(self._eps).rsqrt_(), out=normalised)


@dataclass(frozen=True)
class _Stage:
    weight: Tensor
    bias: Tensor
    stride: tuple[int, int]
    norm: Any


class Backbone:
    """Log-mel images to one token for each track and each eight frames. The residual stream stays in float32."""

    def __init__(self, network: Any, dtype: torch.dtype) -> None:
        self._layers = layers = network.backbone
        self._dtype, device = dtype, layers.inputConv.weight.device
        self._tracks = torch.tensor(network.targetMIDIPitch, dtype=torch.float32, device=device)
        convolutions: list[Any] = [layer for layer in layers.downConv if isinstance(layer, torch.nn.Conv2d)]
        norms = [layer for layer in layers.downConv if isinstance(layer, torch.nn.GroupNorm)]
        self._input, *self._stages = (
            _Stage(layer.weight.to(dtype, memory_format=torch.channels_last), layer.bias.to(dtype), layer.stride, norm)
            for layer, norm in zip([layers.inputConv, *convolutions], [None, *norms], strict=True)
        )
        bins = torch.arange(network.framewiseFeatureExtractor.outputDim, dtype=torch.float32, device=device)
        self._bin_places = layers.posEmbedBuilder(bins).T[:, None].to(dtype)
        self._blocks = [
            (_Block(layer.mhaBlockF, layer.fnnBlockF, dtype), _Block(layer.mhaBlockT, layer.fnnBlockT, dtype))
            for layer in layers.encoderLayers
        ]
        self._places = torch.empty(0, 0, 0)

    def __call__(self, image: Tensor) -> Tensor:
        """[batch, windows, frames, bins] to [batch, tracks, steps, width]."""
        grid = self._convolved(image).permute(0, 2, 3, 1)
        batch, steps, bands, _ = grid.shape
        # The first row and the first column are extra tokens, through which the others exchange information.
        tokens = self._place_codes(steps + 1, bands + 1).repeat(batch, 1, 1, 1)
        tokens[:, 1:, 1 : bands + 1] += grid
        for index, (across_pitch, across_time) in enumerate(self._blocks):
            memory = tokens.to(self._dtype, copy=True)
            if index < len(self._blocks) - 1:
                across_pitch.update(tokens, memory)
                across_time.update(tokens.transpose(1, 2), memory.transpose(1, 2))
            else:
                # Nothing reads what the last layer makes of the other tokens.
                tokens = tokens[:, 1:, bands + 1 :]
                across_pitch.update(tokens, memory[:, 1:])
                across_time.update(tokens.transpose(1, 2), memory[:, :, bands + 1 :].transpose(1, 2))
        return tokens.transpose(1, 2).contiguous()

    def _convolved(self, image: Tensor) -> Tensor:
        image = image.to(self._dtype, memory_format=torch.channels_last)
        image = functional.conv2d(image, self._input.weight, self._input.bias, padding=1).add_(self._bin_places)
        image = self._layers.downConv[0](image)
        for stage in self._stages:
            image = stage.norm(functional.conv2d(image, stage.weight, stage.bias, stage.stride, padding=1).float())
            if stage is not self._stages[-1]:
                image = functional.gelu(image.to(self._dtype))
        return image

    def _place_codes(self, steps: int, bands: int) -> Tensor:
        places = self._places
        if len(places) < steps:
            times, rows = (torch.arange(size, device=self._tracks.device).float() for size in (steps, bands))
            codes = (
                self._layers.posEmbedBuilderAttnTF(times, rows),
                self._layers.posEmbedBuilderAttnTE(times, self._tracks),
            )
            self._places = places = torch.cat(codes, dim=1)
        return places[:steps]
