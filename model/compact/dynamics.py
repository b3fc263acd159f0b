"""Estimate a recording's overall dynamics, which level normalisation hides from the per-note velocities."""

from torch import Tensor, nn


class DynamicsHead(nn.Module):
    """One logit for each segment, from the timbre and texture of its notes. It is initialised to zero.

    The decoder averages it over a recording, and adds that to every velocity.
    """

    def __init__(self, width: int) -> None:
        super().__init__()
        self.each_note = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 96), nn.ReLU())
        self.all_notes = nn.Sequential(nn.Linear(96, 64), nn.ReLU())
        self.output = nn.Linear(64, 1)
        for parameter in self.output.parameters():
            nn.init.zeros_(parameter)

    def forward(self, notes: Tensor, height: Tensor) -> Tensor:
        """[batch, 1] from candidates [batch, notes, width] and their onset logits."""
        weight = (2 * height).sigmoid()[..., None]
        pooled = (self.each_note(notes).float() * weight).sum(1) / (weight.sum(1) + 0.5)
        logit: Tensor = self.output(self.all_notes(pooled))
        return logit
