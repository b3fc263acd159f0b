"""The paper's losses: binary cross-entropy for every output, with velocity counted only at onsets.

A network with a `dynamics` output learns its velocities by regression instead, and so does `touch`.
"""

from collections.abc import Mapping

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, smooth_l1_loss

# The Huber threshold: four MIDI velocity units. Larger errors are often label noise.
_HUBER_THRESHOLD = 4 / 128


def output_losses(logits: Mapping[str, Tensor], targets: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Return a scalar loss for each output, by name: its mean over all cells, or over `<name>_mask` if given.

    Logits and targets have shape (batch, frames, keys).
    """
    losses = _velocity_losses(logits, targets) if "dynamics" in logits else {}
    for name, output in logits.items():
        if name in losses:
            continue
        cells = binary_cross_entropy_with_logits(output.float(), targets[name.removeprefix("draft_")], reduction="none")
        mask = targets.get(f"{name}_mask")
        losses[name] = cells.mean() if mask is None else (cells * mask).sum() / mask.sum().clamp(min=1)
    return losses


def _velocity_losses(logits: Mapping[str, Tensor], targets: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """`velocity` predicts from the level-normalised audio, and `dynamics` predicts the remaining offset per clip.

    The gain removed by normalisation is known only for rendered clips. On the others, `velocity` learns only the
    differences between notes.
    """
    mask = targets["velocity_mask"]
    differences, bias, weight = _split_error(logits["velocity"].float().sigmoid(), targets["velocity"], mask)
    levelled_by = targets.get("levelled_by", torch.full_like(bias, torch.nan))
    anchor = _huber_loss(bias + levelled_by.nan_to_num(), weight * levelled_by.isfinite())
    dynamics = logits["dynamics"][:, 0, 0].float().sigmoid() - 0.5
    losses = {"velocity": differences + 0.3 * anchor, "dynamics": _huber_loss(bias.detach() + dynamics, weight)}
    if "touch" in logits:
        # `touch` holds velocities, not logits, and only where the network found a peak.
        touch = logits["touch"]
        differences, bias, weight = _split_error(touch.nan_to_num(), targets["velocity"], mask * touch.isfinite())
        losses["touch"] = differences + _huber_loss(bias, weight)
    return losses


def _split_error(predicted: Tensor, target: Tensor, mask: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the loss on errors about each clip's mean, that mean error, and a weight that grows with note count."""
    counts, error = mask.sum((1, 2)), (predicted - target) * mask
    bias = error.sum((1, 2)) / counts.clamp(min=1)
    return _huber_loss(error - bias[:, None, None], mask), bias, counts.clamp(max=30) / 30


def _huber_loss(errors: Tensor, weights: Tensor) -> Tensor:
    costs = smooth_l1_loss(errors, torch.zeros_like(errors), reduction="none", beta=_HUBER_THRESHOLD)
    return (costs * weights).sum() / weights.sum().clamp(min=1e-6)
