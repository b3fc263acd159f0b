"""The parts of a transcription that most need checking."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from formats.performance import Array, Performance

_LENGTH_S = 30
_LEAD_IN_S = 2
_MAX_STRETCHES = 4
_MAX_NOTES = 2000
_LOW_CONFIDENCE = 0.6


def doubtful_times(performance: Performance, row: Mapping[str, Any]) -> list[tuple[float, str]]:
    """Return up to four places to check, as (start in seconds, reason). `row` is the piece's metadata."""
    doubts = [(each["start_s"], "the models disagree") for each in row.get("disagreements") or ()][:2]
    doubts += [(each["start_s"], each["kind"].replace("_", " ")) for each in row.get("non_piano") or ()][:1]
    for time in _least_confident(performance):
        if all(abs(time - other) > _LENGTH_S / 2 for other, _ in doubts):
            doubts.append((time, "low confidence"))
    return doubts[:_MAX_STRETCHES]


def doubtful_stretches(performance: Performance, row: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Return up to 30 s around each of `doubtful_times`, or around the start if there are none.

    Each has `why`, `at` (where to start listening), `start` and `length` in seconds, `notes` as lists of onset,
    offset, pitch, velocity and confidence, and `pedals` as lists of onset and offset.
    """
    duration_s = row["duration_s"]
    stretches = []
    for time, why in doubtful_times(performance, row) or [(0.0, "the start")]:
        start = max(0, min(time - _LEAD_IN_S, duration_s - _LENGTH_S))
        shown = performance.overlapping(start, start + _LENGTH_S)
        notes = shown.extended_by_pedal().notes
        columns = [notes.intervals(), notes.pitch, notes.velocity, np.nan_to_num(notes.confidence, nan=1)]
        stretches.append(
            {
                "why": why,
                "at": round(max(0, time - _LEAD_IN_S), 2),
                "start": round(start, 2),
                "length": round(min(_LENGTH_S, duration_s), 2),
                "notes": _listed(np.column_stack(columns)[:_MAX_NOTES]),
                "pedals": _listed(shown.pedals.intervals()),
            }
        )
    return stretches


def _least_confident(performance: Performance) -> list[float]:
    """Return the starts of the five-second windows whose low-confidence notes weigh most."""
    notes = performance.notes[performance.notes.confidence < _LOW_CONFIDENCE]
    doubt = np.bincount(np.maximum(notes.onset // 5, 0).astype(int), (1 - notes.confidence) ** 2)
    return [5.0 * step for step in np.argsort(-doubt, kind="stable")[:20].tolist() if doubt[step] > 0]


def _listed(values: Array) -> list[list[float]]:
    return list(values.round(2).tolist())
