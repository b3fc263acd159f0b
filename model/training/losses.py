"""The paper's losses: binary cross-entropy for every output, with velocity counted only at onsets."""

from collections.abc import Mapping

from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits


def output_losses(logits: Mapping[str, Tensor], targets: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The mean over each output's cells, or over its mask where it has one."""
    losses = {}
    for name, output in logits.items():
        cells = binary_cross_entropy_with_logits(output.float(), targets[name.removeprefix("draft_")], reduction="none")
        mask = targets.get(f"{name}_mask")
        losses[name] = cells.mean() if mask is None else (cells * mask).sum() / mask.sum().clamp(min=1)
    return losses
