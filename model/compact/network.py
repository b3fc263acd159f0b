"""The compact network: convolutions over a (time, semitone) grid, with taps at each note's harmonics."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from formats.performance import KEY_COUNT
from model.compact.dynamics import DynamicsHead
from model.compact.grid_layers import GridConv, StackShifted
from model.compact.padding import run_lstm, zero_padding_
from model.compact.second_pass import NoteReviser, PedalReviser
from model.compact.touch import TouchNetwork
from model.core.features import SemitoneSpectra

# Semitones from a key to its own partials, and to the keys whose partials could be mistaken for it.
_PARTIALS = (-12, -1, 1, 12, 19, 24, 28, 31, 34, 36)
_CONFUSABLE_KEYS = (-28, -24, -19, -12, -2, -1, 1, 2, 12, 19)
_REGISTERS = 8
_CACHED_FRAMES = 56


class FirstPass(NamedTuple):
    """What the convolutions and LSTMs hand to the second pass."""

    grid: Tensor
    """Features of each key, [batch, frames, 88, width]."""
    context: Tensor
    """Features of the whole keyboard, [batch, frames, 128]."""
    note_logits: Tensor
    """Onset, offset, frame and velocity, [batch, 4, frames, 88]."""


class HarmonicBlock(nn.Module):
    """Two residual convolutions: across the rows at `shifts` semitones, then across time."""

    def __init__(self, width: int, shifts: tuple[int, ...], dilation: int) -> None:
        super().__init__()
        self.shifts = shifts
        self.project = GridConv(width, 16)
        self.across_pitch = GridConv(16 * len(shifts), width, gain=0.5)
        self.across_time = GridConv(width, width, frames=3, dilation=dilation, gain=0.5)

    def forward(self, grid: Tensor, is_valid: Tensor | None = None) -> Tensor:
        """Update a [batch, width, frames, rows] grid. `is_valid` is [batch, frames], and false on padding."""
        if grid.device.type == "cpu" and not torch.is_grad_enabled():
            # The same sum in place, in chunks whose stacks stay in cache.
            for chunk in grid.split(_CACHED_FRAMES, dim=2):
                chunk.add_(self._from_related_keys(chunk)).relu_()
        else:
            grid = self._from_related_keys(grid).add_(grid).relu_()
        return self.across_time(zero_padding_(grid, is_valid)).add_(grid).relu_()

    def _from_related_keys(self, grid: Tensor) -> Tensor:
        return self.across_pitch(StackShifted.apply(self.project(grid), self.shifts))


class CompactNetwork(nn.Module):
    """Waveform at unit RMS to logits, 50 frames a second.

    It has no normalisation layers: batches of three or four clips would give them noisy statistics.
    """

    compiled_first_pass: Callable[[Tensor], FirstPass] | None = None
    """If set, it runs in place of `first_pass`. See `model.compact.fast`."""

    def __init__(
        self, width: int = 48, second_pass: bool = False, dynamics: bool = False, touch_stretch: float | None = None
    ) -> None:
        """`dynamics` and `touch_stretch` each add an estimator of the recording's overall dynamics."""
        super().__init__()
        if (dynamics or touch_stretch) and not second_pass:
            raise ValueError("dynamics and touch_stretch need second_pass")
        if dynamics and touch_stretch:
            raise ValueError("give either dynamics or touch_stretch")
        self.features = SemitoneSpectra()
        self.stem = GridConv(SemitoneSpectra.CHANNELS, width, frames=3, rows=3, gain=1.4)
        self.row_bias = nn.Parameter(torch.zeros(1, 1, SemitoneSpectra.ROWS, width))
        self.blocks = nn.Sequential(
            HarmonicBlock(width, _PARTIALS, 1),
            HarmonicBlock(width, _CONFUSABLE_KEYS, 2),
            HarmonicBlock(width, _PARTIALS, 4),
            HarmonicBlock(width, _CONFUSABLE_KEYS, 1),
        )
        self.summarise = nn.Linear(_REGISTERS * width, 96)
        self.whole_piano = nn.LSTM(96, 64, batch_first=True, bidirectional=True)
        self.pedal_head = nn.Linear(128, 3)
        self.broadcast = nn.Linear(128, width)
        self.per_key = nn.LSTM(width, 24, bidirectional=True)
        self.merge = GridConv(48, width)
        self.note_head = GridConv(width, 4, frames=3, gain=0.1)
        self.second_pass = second_pass
        if second_pass:
            self.revise_notes = NoteReviser(width, SemitoneSpectra.CHANNELS)
            self.revise_pedal = PedalReviser(width, 128)
        self.dynamics = DynamicsHead(self.revise_notes.width) if dynamics else None
        self.touch = TouchNetwork(touch_stretch) if touch_stretch else None
        with torch.no_grad():
            self.note_head.bias.copy_(torch.tensor([-5.0, -5.0, -3.0, 0.0]))
            self.pedal_head.bias.copy_(torch.tensor([-3.0, -3.0, 0.0]))

    def forward(self, waveform: Tensor, sample_counts: Tensor | None = None) -> dict[str, Tensor]:
        """Map [batch, samples] at 16 kHz to logits by name, each [batch, frames, 88 or 1].

        `sample_counts` gives the true length of each zero-padded row. It needs `padding.with_masked_lstms`.
        """
        spectra, is_valid = self.features(waveform), None
        if sample_counts is not None:
            centres = torch.arange(spectra.shape[2], device=spectra.device) * SemitoneSpectra.HOP
            is_valid = centres <= sample_counts[:, None]
        if self.compiled_first_pass and is_valid is None:
            grid, context, note_logits = self.compiled_first_pass(spectra)
        else:
            grid, context, note_logits = self.first_pass(zero_padding_(spectra, is_valid), is_valid)
        onset, offset, frame, velocity = note_logits.unbind(1)
        pedal, extras = self.pedal_head(context), {}
        if self.second_pass:
            # The first pass has a loss of its own, since it alone selects the candidates.
            extras = {"draft_onset": onset} if self.training else {}
            spectra = spectra.permute(0, 2, 3, 1)
            onset, velocity, candidates = self.revise_notes.revise(spectra, grid, onset, velocity, is_valid)
            if self.dynamics:
                dynamics = self.dynamics(candidates.features, candidates.height)
                extras["dynamics"] = dynamics[:, None].expand(-1, onset.shape[1], -1).to(onset.dtype)
            if self.touch:
                extras |= self.touch(spectra, candidates, onset, velocity)
            rolls = torch.cat([onset, offset, frame], dim=2)
            pedal = self.revise_pedal(spectra, context, grid, rolls, pedal, is_valid)
        outputs = {"onset": onset, "offset": offset, "frame": frame, "velocity": velocity}
        return (
            outputs | dict(zip(("pedal_onset", "pedal_offset", "pedal_frame"), pedal.split(1, 2), strict=True)) | extras
        )

    def first_pass(self, spectra: Tensor, is_valid: Tensor | None = None) -> FirstPass:
        """Run the convolutions and LSTMs on [batch, 9, frames, 99] spectra."""
        grid = self.stem(spectra).add_(self.row_bias.permute(0, 3, 1, 2)).relu_()
        for block in self.blocks:
            grid = block(grid, is_valid)
        keys = grid.permute(0, 2, 3, 1)[:, :, :KEY_COUNT]
        batch, frames, _, width = keys.shape

        context = run_lstm(self.whole_piano, self.register_summary(keys), is_valid)
        keys = keys + self.broadcast(context)[:, :, None]

        is_key_valid = None if is_valid is None else is_valid.T[..., None].expand(-1, -1, KEY_COUNT).flatten(1)
        history = run_lstm(self.per_key, keys.transpose(0, 1).reshape(frames, -1, width), is_key_valid)
        history = history.view(frames, batch, KEY_COUNT, -1).transpose(0, 1).contiguous()
        grid = self.merge(history.permute(0, 3, 1, 2)).add_(keys.permute(0, 3, 1, 2)).relu_()
        zero_padding_(grid, is_valid)
        return FirstPass(grid.permute(0, 2, 3, 1), context, self.note_head(grid))

    def register_summary(self, keys: Tensor) -> Tensor:
        """Pool [batch, frames, 88, width] over each register of the keyboard, to [batch, frames, 96]."""
        summary: Tensor = self.summarise(keys.unflatten(2, (_REGISTERS, -1)).mean(3).flatten(2)).relu_()
        return summary
