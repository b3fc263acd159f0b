"""The stretches of a piece that the report draws and plays."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from formats.performance import Array, Performance

_LENGTH_S = 30
_LEAD_IN_S = 2
_MOST_STRETCHES = 4
_MOST_NOTES = 2000


def doubtful_stretches(performance: Performance, row: Mapping[str, Any]) -> list[dict[str, Any]]:
    """`row` is the piece's metadata. Each stretch is half a minute, with `at` where its doubt begins."""
    duration_s = row["duration_s"]
    doubts = [(each["start_s"], "the models disagree") for each in row.get("disagreements") or ()][:2]
    doubts += [(each["start_s"], each["kind"].replace("_", " ")) for each in row.get("non_piano") or ()][:1]
    for time in _least_confident(performance):
        if all(abs(time - other) > _LENGTH_S / 2 for other, _ in doubts):
            doubts.append((time, "low confidence"))
    stretches = []
    for time, why in doubts[:_MOST_STRETCHES] or [(0.0, "the start")]:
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
                "notes": _listed(np.column_stack(columns)[:_MOST_NOTES]),
                "pedals": _listed(shown.pedals.intervals()),
            }
        )
    return stretches


def _least_confident(performance: Performance) -> list[float]:
    """The starts of the worst steps of five seconds."""
    notes = performance.notes
    doubt = np.bincount((notes.onset // 5).astype(int), np.nan_to_num(1 - notes.confidence) ** 2)
    return [5.0 * step for step in np.argsort(-doubt, kind="stable")[:20].tolist() if doubt[step] > 0]


def _listed(values: Array) -> list[list[float]]:
    return list(values.round(2).tolist())
