"""Statistics of a model's confidence, from the heights of its onset peaks."""

import numpy as np

from formats.performance import Array, Notes

_LOW_CONFIDENCE = 0.6


def confidence_statistics(notes: Notes, rejected_peaks: Array | None) -> dict[str, float]:
    """Return `confidence_mean`, `low_confidence_share` and `near_miss_share`, each from 0 to 1.

    `rejected_peaks` are the heights of onset peaks below the threshold, or None for a model that gives no activations.
    The result is empty then, and where there are no notes.
    """
    if rejected_peaks is None or not len(notes):
        return {}
    missed = float(rejected_peaks.sum())
    return {
        "confidence_mean": float(notes.confidence.mean()),
        "low_confidence_share": float(np.mean(notes.confidence < _LOW_CONFIDENCE)),
        "near_miss_share": missed / (missed + len(notes)),
    }
