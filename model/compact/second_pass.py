"""The compact network's second pass, which refines onsets, velocities and the pedal from the first pass's outputs.

Notes fill under 1% of the grid, so a layer costs far less on the highest onset peaks than on every cell.
"""

import bisect
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from formats.performance import KEY_COUNT
from model.compact.padding import run_lstm
from model.core.features import SemitoneSpectra

_CANDIDATES_PER_FRAME = 0.8
_WIDTH = 120
_LAYERS = 4
# Attention reaches no further than half a training clip, so that longer segments look the same to it.
_REACH_FRAMES = 100
_QUERIES_PER_BAND = 100
_WIDEST_INTERVAL = 40
# Each head's initial bias: the intervals that it favours, and the frames over which it fades.
_HEADS = (((-28, -24, -19, -12), 3), ((12, 19, 24), 3), ((), 2), ((0,), 30), ((-2, -1, 1, 2), 10), ((), 40))
# Biases on attention must move by several units, which would take too long at the learning rate of the weights.
_BIAS_SCALE = 4
_REGISTERS = 4
_FLOOR_BANDS = 33
_FLOOR_WIDTH = 2 * _FLOOR_BANDS * len(SemitoneSpectra.WINDOWS)


class Candidates(NamedTuple):
    """The onset peaks that the second pass refines, each [batch, notes, ...]. `height` is the first pass's logit."""

    frame: Tensor
    key: Tensor
    height: Tensor
    features: Tensor

    @property
    def cell(self) -> Tensor:
        """Each candidate's index in a flattened [frames, 88] roll."""
        return self.frame * KEY_COUNT + self.key


class _Band(NamedTuple):
    """A block of the attention matrix."""

    queries: slice
    keys: slice
    bias: Tensor


class Neighbourhood(nn.Module):
    """Gathers the cells of a [batch, frames, rows, channels] grid at fixed offsets from each candidate."""

    frames: Tensor
    rows: Tensor

    def __init__(self, frames: tuple[int, ...], rows: tuple[int, ...] = (0,)) -> None:
        super().__init__()
        self.size = len(frames) * len(rows)
        self.register_buffer("frames", torch.tensor(frames)[:, None], persistent=False)
        self.register_buffer("rows", torch.tensor(rows), persistent=False)

    def cells(self, grid: Tensor, frame: Tensor, key: Tensor) -> tuple[Tensor, Tensor]:
        """Return the cells' flat indices, and whether each is on the grid, both [batch, notes, cells]."""
        at_frame, at_row = frame[..., None, None] + self.frames, key[..., None, None] + self.rows
        kept_frame, kept_row = at_frame.clamp(0, grid.shape[1] - 1), at_row.clamp(0, grid.shape[2] - 1)
        is_inside = (kept_frame == at_frame) & (kept_row == at_row)
        return (kept_frame * grid.shape[2] + kept_row).flatten(2), is_inside.flatten(2)

    def forward(self, grid: Tensor, frame: Tensor, key: Tensor) -> Tensor:
        """Return [batch, notes, cells x channels], with zeros for cells off the grid."""
        cells, is_inside = self.cells(grid, frame, key)
        first_cells = torch.arange(len(grid), device=grid.device)[:, None, None] * grid.shape[1] * grid.shape[2]
        picked = grid.flatten(0, 2).index_select(0, (first_cells + cells).flatten())
        return (picked.view(*cells.shape, -1) * is_inside[..., None]).flatten(2)


class NoteReviser(nn.Module):
    """Self-attention among the highest onset peaks. Its output layer is initialised to zero."""

    def __init__(self, grid_width: int, spectrum_channels: int) -> None:
        super().__init__()
        self.width = _WIDTH
        self.partials = Neighbourhood((-5, -2, 0, 2, 5), (-12, -1, 0, 1, 12, 19, 24, 28, 31, 34))
        self.attack, self.peak = Neighbourhood((-2, 0, 3)), Neighbourhood((0,))
        self.revised = Neighbourhood((-2, -1, 0, 1, 2))
        inputs = self.partials.size * spectrum_channels + self.attack.size * grid_width + 2
        self.describe = nn.Sequential(nn.Linear(inputs, 2 * _WIDTH), nn.ReLU(), nn.Linear(2 * _WIDTH, _WIDTH))
        self.key_bias = nn.Parameter(torch.zeros(1, KEY_COUNT, _WIDTH))
        self.relations = RelationBias()
        self.layers = nn.ModuleList(AttentionLayer() for _ in range(_LAYERS))
        self.head = nn.Sequential(nn.LayerNorm(_WIDTH), _zero_linear(_WIDTH, 2 * self.revised.size))

    def forward(self, spectra: Tensor, grid: Tensor, onset: Tensor, velocity: Tensor) -> tuple[Tensor, Tensor]:
        """Return refined onset and velocity logits, [batch, frames, 88].

        `spectra` and `grid` are [batch, frames, rows, channels].
        """
        return self.revise(spectra, grid, onset, velocity)[:2]

    def revise(
        self, spectra: Tensor, grid: Tensor, onset: Tensor, velocity: Tensor, is_valid: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Candidates]:
        """As `forward`, and also return the candidates. `is_valid` is [batch, frames], and false on padding."""
        heights = onset.detach().float()
        if is_valid is not None:
            heights = heights.masked_fill(~is_valid[..., None], -torch.inf)
        height, frame, key = _highest_peaks(heights)
        is_banded = onset.is_cpu and not torch.is_grad_enabled() and is_valid is None
        if is_banded:
            frame, order = frame.sort(stable=True)
            height, key = height.gather(1, order), key.gather(1, order)
        # Low-probability candidates get a negative attention bias, so their number does not matter.
        salience = functional.logsigmoid(height.clamp(min=-10) + 1.5)
        if is_valid is not None:
            # A shorter segment has fewer candidates.
            counts = (is_valid.sum(1, keepdim=True) * _CANDIDATES_PER_FRAME).long().clamp(min=1)
            is_surplus = torch.arange(height.shape[1], device=height.device) >= counts
            height, salience = (each.masked_fill(is_surplus, -torch.inf) for each in (height, salience))
        description = [
            self.partials(spectra, frame, key),
            self.attack(grid, frame, key),
            self.peak(velocity[..., None], frame, key),
            height[..., None].clamp(min=-10) / 2,
        ]
        notes = self.describe(torch.cat(description, dim=2)) + self.key_bias[0, key]
        bias = [
            _Band(queries, keys, self.relations(frame, key, queries, keys) + salience[:, None, None, keys])
            for queries, keys in (_within_reach(frame) if is_banded else [(slice(None), slice(None))])
        ]
        for layer in self.layers:
            notes = layer(notes, bias)

        cells, is_inside = self.revised.cells(onset, frame, key)
        changes = self.head(notes).unflatten(2, (2, -1)) * (is_inside & height.isfinite()[..., None])[:, :, None]
        onset, velocity = (
            logits.flatten(1).scatter_add(1, cells.flatten(1), change.flatten(1).to(logits.dtype)).view(logits.shape)
            for logits, change in zip((onset, velocity), changes.unbind(2), strict=True)
        )
        return onset, velocity, Candidates(frame, key, height, notes)


class RelationBias(nn.Module):
    """A learned attention bias for each head, by the pitch interval and the time between two notes."""

    def __init__(self) -> None:
        super().__init__()
        intervals = torch.arange(-_WIDEST_INTERVAL, _WIDEST_INTERVAL + 1)
        delays = torch.arange(-_REACH_FRAMES, _REACH_FRAMES + 1)
        by_interval = [3.0 * torch.isin(intervals, torch.tensor(favoured, dtype=torch.long)) for favoured, _ in _HEADS]
        by_delay = [-(delays.abs() / fade).clamp(max=8) for _, fade in _HEADS]
        self.by_interval = nn.Parameter(torch.stack(by_interval) / _BIAS_SCALE)
        self.by_delay = nn.Parameter(torch.stack(by_delay) / _BIAS_SCALE)

    def forward(self, frame: Tensor, key: Tensor, queries: slice = slice(None), keys: slice = slice(None)) -> Tensor:
        """Return [batch, heads, queries, keys] from the candidates' frames and piano keys."""
        by_delay = functional.pad(self.by_delay * _BIAS_SCALE, (1, 1), value=-50)
        bias = _by_difference(self.by_interval * _BIAS_SCALE, key[:, queries], key[:, keys])
        return bias.add_(_by_difference(by_delay, frame[:, queries], frame[:, keys])).transpose(0, 1)


class AttentionLayer(nn.Module):
    """A pre-norm transformer layer. Torch's own reads an additive mask as a boolean one during inference."""

    def __init__(self) -> None:
        super().__init__()
        self.project = nn.Sequential(nn.LayerNorm(_WIDTH), nn.Linear(_WIDTH, 3 * _WIDTH))
        self.merge = nn.Linear(_WIDTH, _WIDTH)
        self.feed_forward = nn.Sequential(
            nn.LayerNorm(_WIDTH), nn.Linear(_WIDTH, 2 * _WIDTH), nn.ReLU(), nn.Linear(2 * _WIDTH, _WIDTH)
        )

    def forward(self, notes: Tensor, bias: Tensor | list[_Band]) -> Tensor:
        """Update [batch, notes, width], adding `bias` to the attention scores."""
        query, key, value = self.project(notes).unflatten(2, (3, len(_HEADS), -1)).permute(2, 0, 3, 1, 4)
        attended = [
            functional.scaled_dot_product_attention(
                query[:, :, band.queries], key[:, :, band.keys], value[:, :, band.keys], band.bias.to(query.dtype)
            ).transpose(1, 2)
            for band in (bias if isinstance(bias, list) else [_Band(slice(None), slice(None), bias)])
        ]
        notes = notes + self.merge(torch.cat(attended, dim=1).flatten(2))
        revised: Tensor = notes + self.feed_forward(notes)
        return revised


class PedalReviser(nn.Module):
    """Refines the pedal from the note outputs and the level between partials. Its output layer starts at zero."""

    def __init__(self, grid_width: int, context_width: int) -> None:
        super().__init__()
        self.describe = nn.Linear(context_width + 2 * _REGISTERS * grid_width + 3 * KEY_COUNT + _FLOOR_WIDTH, 128)
        self.history = nn.LSTM(128, 64, num_layers=2, batch_first=True, bidirectional=True)
        self.head = _zero_linear(256, 3)

    def forward(
        self,
        spectra: Tensor,
        context: Tensor,
        grid: Tensor,
        rolls: Tensor,
        pedal: Tensor,
        is_valid: Tensor | None = None,
    ) -> Tensor:
        """Return pedal logits, [batch, frames, 3]. `rolls` joins the onset, offset and frame logits."""
        sounding = rolls.detach().sigmoid()
        # Each register's keys, weighted once by whether they sound and once by whether they stop.
        weights = sounding[..., KEY_COUNT:].unflatten(2, (2, _REGISTERS, -1)).transpose(2, 3)
        registers = weights @ grid.unflatten(2, (_REGISTERS, -1))
        evidence = [context, registers.flatten(2) / 2, 2 * sounding, _floor(spectra, is_valid)]
        described = self.describe(torch.cat(evidence, dim=2)).relu()
        history = run_lstm(self.history, described, is_valid)
        revised: Tensor = pedal + self.head(torch.cat([described, history], dim=2))
        return revised


def _floor(spectra: Tensor, is_valid: Tensor | None) -> Tensor:
    """The level between the partials, which undamped strings raise, relative to its mean and to the partials."""
    bands = spectra.reshape(*spectra.shape[:2], _FLOOR_BANDS, -1, len(SemitoneSpectra.WINDOWS))
    floor = bands.amin(3)
    mean = floor.mean(1, keepdim=True)
    if is_valid is not None:
        # The padding is zero.
        mean = mean / is_valid.float().mean(1)[:, None, None, None]
    return torch.cat([floor - mean, bands.mean(3) - floor], dim=2).flatten(2)


def _zero_linear(inputs: int, outputs: int) -> nn.Linear:
    layer = nn.Linear(inputs, outputs)
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return layer


def _highest_peaks(onset: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Height, frame and key of a fixed number of peaks, so that no shape depends on the sound."""
    frames = onset.shape[1]
    nearby = functional.pad(onset, (0, 0, 2, 2), value=-torch.inf)
    before, after = (torch.maximum(nearby[:, at : at + frames], nearby[:, at + 1 : at + 1 + frames]) for at in (0, 3))
    peaks = onset.masked_fill((onset <= before) | (onset < after), -torch.inf)
    height, cell = peaks.flatten(1).topk(max(1, int(frames * _CANDIDATES_PER_FRAME)))
    return height, cell // KEY_COUNT, cell % KEY_COUNT


def _within_reach(frame: Tensor) -> list[tuple[slice, slice]]:
    """For candidates in order of time: runs of queries, each with the keys that its bias does not rule out."""
    frames, bands = frame.tolist(), []
    for first in range(0, frame.shape[1], _QUERIES_PER_BAND):
        queries = slice(first, first + _QUERIES_PER_BAND)
        start = min(bisect.bisect_left(row, row[first] - _REACH_FRAMES) for row in frames)
        stop = max(bisect.bisect_right(row, row[queries][-1] + _REACH_FRAMES) for row in frames)
        bands.append((queries, slice(start, stop)))
    return bands


def _by_difference(table: Tensor, queries: Tensor, keys: Tensor) -> Tensor:
    """[heads, batch, queries, keys] from a table whose middle column is for no difference."""
    reach = table.shape[1] // 2
    columns = (keys[:, None] - queries[:, :, None]).clamp_(-reach, reach).add_(reach)
    return table.gather(1, columns.view(1, -1).expand(len(table), -1)).view(len(table), *columns.shape)
