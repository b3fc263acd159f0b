"""The stretches of a recording that are not solo piano."""

from typing import Any

import numpy as np

from formats.performance import Array, Performance

# In log-odds. One window counts for at most the first, and each change between piano and not costs the second.
_MOST_EVIDENCE, _SWITCH_COST = 5.0, 2.0


def is_piano_path(probability: Array, is_heard: Array, windows_per_span: float = 1) -> Array:
    """Return whether each window is solo piano, by Viterbi smoothing, so that a cough or one odd chord changes nothing.

    `probability` is each window's, and counts only where `is_heard`. `windows_per_span` is a window's length over
    the hop, since overlapping windows repeat the same evidence. A tie goes to piano.
    """
    log_odds = np.log((probability + 1e-6) / (1 - probability + 1e-6)).clip(-_MOST_EVIDENCE, _MOST_EVIDENCE)
    # Before its start and after its end, a recording counts as what it mostly is, so a fade there is no cheaper to cut.
    is_mostly_piano = np.dot(probability - 0.5, is_heard) >= 0
    lead = _SWITCH_COST if is_mostly_piano else -_SWITCH_COST
    leads = []
    for evidence in (log_odds * is_heard / windows_per_span).tolist():
        lead = min(max(lead, -_SWITCH_COST), _SWITCH_COST) + evidence + 1e-4
        leads.append(lead)
    states = [is_mostly_piano]
    for lead in reversed(leads):
        states.append(lead > 0 if abs(lead) > _SWITCH_COST else states[-1])
    return np.array(states[:0:-1], bool)


def true_runs(mask: Array) -> list[tuple[int, int]]:
    """Return the (first, stop) indices of each run of true values."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def without_stretches(performance: Performance, stretches: list[dict[str, Any]]) -> Performance:
    """Return the notes and pedal presses that start outside `stretches`, which have `start_s` and `end_s`, in order."""
    edges = [stretch[edge] for stretch in stretches for edge in ("start_s", "end_s")]
    notes, pedals = (
        np.searchsorted(edges, events.onset, side="right") % 2 == 0
        for events in (performance.notes, performance.pedals)
    )
    return Performance(performance.notes[notes], performance.pedals[pedals])
