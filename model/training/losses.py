"""The paper's losses: binary cross-entropy for every output, with velocity counted only at onsets.

A network with a `dynamics` output learns its velocities by regression instead.
"""

from collections.abc import Mapping

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, smooth_l1_loss

# Four velocity steps. Larger errors, many of them the labels' own, count only in proportion.
_QUADRATIC_WITHIN = 4 / 128


def output_losses(logits: Mapping[str, Tensor], targets: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The mean over each output's cells, or over its mask where it has one."""
    losses = _velocity_losses(logits, targets) if "dynamics" in logits else {}
    for name, output in logits.items():
        if name in losses:
            continue
        cells = binary_cross_entropy_with_logits(output.float(), targets[name.removeprefix("draft_")], reduction="none")
        mask = targets.get(f"{name}_mask")
        losses[name] = cells.mean() if mask is None else (cells * mask).sum() / mask.sum().clamp(min=1)
    return losses


def _velocity_losses(logits: Mapping[str, Tensor], targets: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """`velocity` follows the loudness of a note in its levelled recording, and `dynamics` makes up the rest.

    Only a rendered clip knows what levelling took away. In the others, `velocity` learns just the differences.
    """
    mask = targets["velocity_mask"]
    counts = mask.sum((1, 2))
    error = (logits["velocity"].float().sigmoid() - targets["velocity"]) * mask
    shared = error.sum((1, 2)) / counts.clamp(min=1)

    def mean_cost(errors: Tensor, weights: Tensor) -> Tensor:
        costs = smooth_l1_loss(errors, torch.zeros_like(errors), reduction="none", beta=_QUADRATIC_WITHIN)
        return (costs * weights).sum() / weights.sum().clamp(min=1e-6)

    trust, levelled_by = counts.clamp(max=30) / 30, targets.get("levelled_by", torch.full_like(shared, torch.nan))
    anchor = mean_cost(shared + levelled_by.nan_to_num(), trust * levelled_by.isfinite())
    dynamics = logits["dynamics"][:, 0, 0].float().sigmoid() - 0.5
    return {
        "velocity": mean_cost(error - shared[:, None, None], mask) + 0.3 * anchor,
        "dynamics": mean_cost(shared.detach() + dynamics, trust),
    }
