"""Optimisers and the learning-rate schedule."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from model.training.config import OptimiserSettings

_SMALLEST_MATRIX_SIDE = 16


class Muon(torch.optim.Optimizer):
    """Momentum with orthogonalised updates (Jordan et al.), scaled to take Adam's learning rates.

    `torch.optim.Muon` works in bfloat16, which costs a seventh of each step on a CPU without it.
    """

    def __init__(self, matrices: Iterable[Tensor], lr: float, weight_decay: float) -> None:
        super().__init__(matrices, {"lr": lr, "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        """Update each matrix that has a gradient. `closure` is ignored."""
        for group in self.param_groups:
            for matrix in group["params"]:
                if matrix.grad is not None:
                    momentum = self.state[matrix].setdefault("momentum", torch.zeros_like(matrix))
                    update = _orthogonalised(matrix.grad.lerp(momentum.lerp_(matrix.grad, 0.05), 0.95))
                    matrix.mul_(1 - group["lr"] * group["weight_decay"])
                    matrix.sub_(update, alpha=group["lr"] * 0.2 * max(matrix.shape) ** 0.5)


def _orthogonalised(matrix: Tensor) -> Tensor:
    if matrix.shape[0] > matrix.shape[1]:
        return _orthogonalised(matrix.T).T
    matrix = matrix / matrix.norm().clamp(min=1e-12)
    for _ in range(5):
        gram = matrix @ matrix.T
        matrix = 3.4445 * matrix + (2.0315 * gram @ gram - 4.775 * gram) @ matrix
    return matrix


def make_optimisers(network: nn.Module, settings: OptimiserSettings) -> list[torch.optim.Optimizer]:
    """Return AdamW for all parameters; or Muon for the weight matrices and AdamW for the rest."""
    rate, decay = settings.learning_rate, settings.weight_decay
    if settings.name == "adam":
        return [torch.optim.AdamW(network.parameters(), rate, weight_decay=decay)]
    matrices: list[Tensor] = []
    others: list[Tensor] = []
    for parameter in network.parameters():
        is_matrix = parameter.ndim == 2 and min(parameter.shape) >= _SMALLEST_MATRIX_SIDE
        (matrices if is_matrix else others).append(parameter)
    return [Muon(matrices, rate, decay), torch.optim.AdamW(others, rate, betas=(0.9, 0.99), weight_decay=0)]


def learning_rate(step: int, steps: int, settings: OptimiserSettings) -> float:
    """Return the rate at `step` (from 0) of `steps`, with linear warm-up, step decay and linear cool-down."""
    rate = settings.learning_rate * min(1, (step + 1) / (settings.warmup_steps + 1))
    if settings.decay_every:
        rate *= settings.decay_factor ** (step // settings.decay_every)
    if settings.cooldown_share:
        rate *= min(1, (steps - step) / (steps * settings.cooldown_share))
    return rate
