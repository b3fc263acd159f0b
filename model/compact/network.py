"""The compact network: convolutions over a (time, semitone) grid that look along each note's harmonics."""

import torch
from torch import Tensor, nn

from formats.performance import KEY_COUNT
from model.compact.dynamics import DynamicsHead
from model.compact.grid_layers import GridConv, StackShifted
from model.compact.second_pass import NoteReviser, PedalReviser
from model.compact.touch import TouchNetwork
from model.core.features import SemitoneSpectra

# Semitones from a key to its own partials, and to the keys whose partials could be mistaken for it.
_PARTIALS = (-12, -1, 1, 12, 19, 24, 28, 31, 34, 36)
_RIVALS = (-28, -24, -19, -12, -2, -1, 1, 2, 12, 19)
_REGISTERS = 8
_CACHED_FRAMES = 56


class HarmonicBlock(nn.Module):
    def __init__(self, width: int, shifts: tuple[int, ...], dilation: int) -> None:
        super().__init__()
        self.shifts = shifts
        self.project = GridConv(width, 16)
        self.across_pitch = GridConv(16 * len(shifts), width, gain=0.5)
        self.across_time = GridConv(width, width, frames=3, dilation=dilation, gain=0.5)

    def forward(self, grid: Tensor) -> Tensor:
        if grid.device.type == "cpu" and not torch.is_grad_enabled():
            # The same sum in place, in pieces whose stacks stay in cache.
            for piece in grid.split(_CACHED_FRAMES, dim=2):
                piece.add_(self._from_related_keys(piece)).relu_()
        else:
            grid = self._from_related_keys(grid).add_(grid).relu_()
        return self.across_time(grid).add_(grid).relu_()

    def _from_related_keys(self, grid: Tensor) -> Tensor:
        return self.across_pitch(StackShifted.apply(self.project(grid), self.shifts))


class CompactNetwork(nn.Module):
    """Waveform at unit RMS to logits, 50 frames a second.

    It has no normalisation layers: batches of three or four clips would give them noisy statistics.
    """

    def __init__(
        self, width: int = 48, second_pass: bool = False, dynamics: bool = False, touch_stretch: float | None = None
    ) -> None:
        """`dynamics` and `touch_stretch` each add a way to judge how hard a recording is played."""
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
            HarmonicBlock(width, _RIVALS, 2),
            HarmonicBlock(width, _PARTIALS, 4),
            HarmonicBlock(width, _RIVALS, 1),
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

    def forward(self, waveform: Tensor) -> dict[str, Tensor]:
        spectra = self.features(waveform)
        grid = self.stem(spectra).add_(self.row_bias.permute(0, 3, 1, 2)).relu_()
        keys = self.blocks(grid).permute(0, 2, 3, 1)[:, :, :KEY_COUNT]
        batch, frames, _, width = keys.shape

        registers = keys.unflatten(2, (_REGISTERS, -1)).mean(3).flatten(2)
        context, _ = self.whole_piano(self.summarise(registers).relu_())
        keys = keys + self.broadcast(context)[:, :, None]

        history, _ = self.per_key(keys.transpose(0, 1).reshape(frames, -1, width))
        history = history.view(frames, batch, KEY_COUNT, -1).transpose(0, 1).contiguous()
        grid = self.merge(history.permute(0, 3, 1, 2)).add_(keys.permute(0, 3, 1, 2)).relu_()

        onset, offset, frame, velocity = self.note_head(grid).unbind(1)
        pedal, extras = self.pedal_head(context), {}
        if self.second_pass:
            # The first pass has a loss of its own, since it alone chooses what the second looks at.
            extras = {"draft_onset": onset} if self.training else {}
            spectra, grid = spectra.permute(0, 2, 3, 1), grid.permute(0, 2, 3, 1)
            onset, velocity, candidates = self.revise_notes.revise(spectra, grid, onset, velocity)
            if self.dynamics:
                dynamics = self.dynamics(candidates.features, candidates.height)
                extras["dynamics"] = dynamics[:, None].expand(-1, frames, -1).to(onset.dtype)
            if self.touch:
                extras |= self.touch(spectra, candidates, onset, velocity)
            pedal = self.revise_pedal(spectra, context, grid, torch.cat([onset, offset, frame], dim=2), pedal)
        outputs = {"onset": onset, "offset": offset, "frame": frame, "velocity": velocity}
        return (
            outputs | dict(zip(("pedal_onset", "pedal_offset", "pedal_frame"), pedal.split(1, 2), strict=True)) | extras
        )
