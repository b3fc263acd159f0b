"""The paper's losses: binary cross-entropy for every output, with velocity counted only at onsets.

A network with a `dynamics` output learns its velocities by regression instead, and so does `touch`.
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
    differences, shared, trust = _split_error(logits["velocity"].float().sigmoid(), targets["velocity"], mask)
    levelled_by = targets.get("levelled_by", torch.full_like(shared, torch.nan))
    anchor = _mean_cost(shared + levelled_by.nan_to_num(), trust * levelled_by.isfinite())
    dynamics = logits["dynamics"][:, 0, 0].float().sigmoid() - 0.5
    losses = {"velocity": differences + 0.3 * anchor, "dynamics": _mean_cost(shared.detach() + dynamics, trust)}
    if "touch" in logits:
        # It holds velocities, not logits, and only where the network found a peak.
        touch = logits["touch"]
        differences, shared, trust = _split_error(touch.nan_to_num(), targets["velocity"], mask * touch.isfinite())
        losses["touch"] = differences + _mean_cost(shared, trust)
    return losses


def _split_error(found: Tensor, wanted: Tensor, mask: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The cost of the differences within clips; each clip's mean error; and how far that mean can be trusted."""
    counts, error = mask.sum((1, 2)), (found - wanted) * mask
    shared = error.sum((1, 2)) / counts.clamp(min=1)
    return _mean_cost(error - shared[:, None, None], mask), shared, counts.clamp(max=30) / 30


def _mean_cost(errors: Tensor, weights: Tensor) -> Tensor:
    costs = smooth_l1_loss(errors, torch.zeros_like(errors), reduction="none", beta=_QUADRATIC_WITHIN)
    return (costs * weights).sum() / weights.sum().clamp(min=1e-6)
