"""The discriminator of Kim and Bello (2019), which tells true piano rolls from predicted ones."""

import itertools
from collections.abc import Mapping
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.nn import functional

_ROLLS = ("onset", "frame")


class Discriminator(nn.Sequential):
    """Maps onset and frame rolls of shape (batch, 2, frames, 88) to one logit for each item."""

    def __init__(self) -> None:
        layers: list[nn.Module] = []
        for inputs, outputs in itertools.pairwise((len(_ROLLS), 32, 64, 128, 256)):
            layers += [nn.Conv2d(inputs, outputs, 3, 2, 1), nn.Dropout(0.5), nn.LeakyReLU(0.2)]
        super().__init__(*layers, nn.Conv2d(256, 1, 5, padding=2), nn.AdaptiveAvgPool2d(1), nn.Flatten(0))


class Adversary:
    """The discriminator with its optimiser. `mixup` is the beta distribution's parameter, or 0 for no mixing."""

    def __init__(
        self, kind: Literal["cross_entropy", "least_squares"], learning_rate: float, mixup: float, device: torch.device
    ) -> None:
        self.discriminator, self._kind, self._mixup = Discriminator().to(device), kind, mixup
        self._optimiser = torch.optim.Adam(self.discriminator.parameters(), learning_rate)

    def transcribers_loss(self, logits: Mapping[str, Tensor], targets: Mapping[str, Tensor]) -> Tensor:
        """Return the generator loss, which is low when the discriminator takes the predicted rolls for true ones."""
        true, predicted = _rolls(logits, targets)
        share = self._true_share(true)
        return self._loss(true, predicted, share, 1 - share)

    def learn(self, logits: Mapping[str, Tensor], targets: Mapping[str, Tensor]) -> float:
        """Update the discriminator on one batch, and return its loss."""
        true, predicted = _rolls(logits, targets)
        share = self._true_share(true)
        loss = sum((self._loss(true, predicted.detach(), own, own) for own in (share, 1 - share)), true.new_zeros(()))
        self._optimiser.zero_grad()
        torch.autograd.backward(loss)
        self._optimiser.step()
        return loss.item()

    def state_dict(self) -> dict[str, Any]:
        """Return the discriminator's and the optimiser's state, for a checkpoint."""
        return {"discriminator": self.discriminator.state_dict(), "optimiser": self._optimiser.state_dict()}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Restore what `state_dict` returned."""
        self.discriminator.load_state_dict(state["discriminator"])
        self._optimiser.load_state_dict(state["optimiser"])

    def _true_share(self, rolls: Tensor) -> Tensor:
        """Return each item's mixup weight for the true roll: at most 0.5, and 0 without mixup."""
        if not self._mixup:
            return rolls.new_zeros(len(rolls))
        share: Tensor = torch.distributions.Beta(self._mixup, self._mixup).sample((len(rolls),)).to(rolls.device)
        return torch.minimum(share, 1 - share)

    def _loss(self, true: Tensor, predicted: Tensor, share: Tensor, wanted: Tensor) -> Tensor:
        scores = self.discriminator(torch.lerp(predicted, true, share[:, None, None, None]))
        is_squared = self._kind == "least_squares"
        return (
            functional.mse_loss(scores, wanted)
            if is_squared
            else functional.binary_cross_entropy_with_logits(scores, wanted)
        )


def _rolls(logits: Mapping[str, Tensor], targets: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
    true = torch.stack([targets[name] for name in _ROLLS], dim=1)
    return true, torch.stack([logits[name].float().sigmoid() for name in _ROLLS], dim=1)
