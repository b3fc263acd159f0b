"""A recurrent network over a performance's notes, which gives each a distribution over how long its key was held."""

import torch
from torch import Tensor, nn

from model.releases.evidence import BINS, CHANNELS, SCALARS

_WIDTH = 192


class ReleaseNetwork(nn.Module):
    """A bidirectional LSTM over notes, which classifies each key's held duration into `BINS` bins."""

    def __init__(self) -> None:
        super().__init__()
        self.scalars = nn.Sequential(nn.Linear(SCALARS, 96), nn.ReLU(), nn.Linear(96, _WIDTH))
        self.rolls = nn.Linear(BINS * CHANNELS, _WIDTH)
        self.context = nn.LSTM(_WIDTH, _WIDTH // 2, num_layers=2, batch_first=True, bidirectional=True)
        self.mix = nn.Sequential(nn.Linear(2 * _WIDTH, _WIDTH), nn.ReLU())
        self.prior = nn.Linear(_WIDTH, BINS)
        # Per-note convolution weights: what each input channel adds to the logits of its bin and the two either side.
        self.pull = nn.Linear(_WIDTH, 5 * CHANNELS)

    def forward(self, scalars: Tensor, rolls: Tensor) -> Tensor:
        """Map batches of `Sounding.evidence` to logits, [batch, notes, BINS]."""
        notes = (self.scalars(scalars) + self.rolls(rolls.flatten(2)) / 2).relu()
        mixed = self.mix(torch.cat([notes, self.context(notes)[0]], dim=2))
        pulls = nn.functional.pad(self.pull(mixed).unflatten(2, (5, CHANNELS)) @ rolls.mT, (2, 2))
        logits: Tensor = self.prior(mixed) + sum(pulls[:, :, shift, shift : shift + BINS] for shift in range(5))
        return logits
