"""The stretches of a recording that are not solo piano."""

from typing import Any

import numpy as np

from formats.performance import Performance


def without_stretches(performance: Performance, stretches: list[dict[str, Any]]) -> Performance:
    """Return the notes and pedal presses that start outside `stretches`, which have `start_s` and `end_s`, in order."""
    edges = [stretch[edge] for stretch in stretches for edge in ("start_s", "end_s")]
    notes, pedals = (
        np.searchsorted(edges, events.onset, side="right") % 2 == 0
        for events in (performance.notes, performance.pedals)
    )
    return Performance(performance.notes[notes], performance.pedals[pedals])
