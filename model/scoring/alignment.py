"""Detect a constant time offset between a reference and an estimate."""

import numpy as np

from formats.performance import Notes
from model.scoring.metrics import TOLERANCE_S, Scores, matched_notes

WORTH_SAYING = 0.1
_LARGEST_SHIFT_S = 60
_STEP_S = 0.01
_NOTES_TRIED = 2000


def misalignment(reference: Notes, estimate: Notes, note_f1: float) -> Scores:
    """Find a constant time shift that raises `note_f1` by more than `WORTH_SAYING`.

    Returns `better_shift_s`, the seconds to add to the reference's times, and `shifted_note_f1`; or an empty dict.
    """
    if note_f1 >= 1 - WORTH_SAYING or not len(reference) or not len(estimate):
        return {}
    tried = reference[:: len(reference) // _NOTES_TRIED + 1]
    gaps = np.concatenate(
        [
            np.subtract.outer(estimate.onset[estimate.pitch == key], tried.onset[tried.pitch == key]).ravel()
            for key in np.unique(tried.pitch)
        ]
    )
    gaps = gaps[np.abs(gaps) < _LARGEST_SHIFT_S]
    if not len(gaps):
        return {}
    counts = np.bincount(((gaps + _LARGEST_SHIFT_S) / _STEP_S).astype(int), minlength=20)
    centre = np.convolve(counts, np.bartlett(11), "same").argmax() * _STEP_S - _LARGEST_SHIFT_S
    shift_s = float(np.median(gaps[np.abs(gaps - centre) <= TOLERANCE_S + _STEP_S]))
    hits = len(matched_notes(reference.retimed(shift=shift_s), estimate)[0])
    shifted = 2 * hits / (len(reference) + len(estimate))
    return {"better_shift_s": shift_s, "shifted_note_f1": shifted} if shifted > note_f1 + WORTH_SAYING else {}
