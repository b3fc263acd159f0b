"""The scores of the paper's tables, as fractions, for one piece."""

import numpy as np

from formats.evaluation.scores import OFFSET_TOLERANCES_MS, ONSET_TOLERANCES_MS, PEDAL_TOLERANCES_S
from formats.performance import Array, Notes, Pedals, Performance
from model.scoring.matching import Candidates

TOLERANCE_S = 0.05
VELOCITY_TOLERANCE = 0.1
FRAME_RATE = 100

Scores = dict[str, float]


def score_performance(reference: Performance, estimate: Performance) -> Scores:
    """Return all note, frame and pedal scores by column name, as fractions unless the name says otherwise.

    Pedal scores are left out if the reference has no pedal.
    """
    scores = note_scores(reference.notes, estimate.notes) | frame_scores(reference.notes, estimate.notes)
    scores |= tolerance_scores(reference.notes, estimate.notes)
    return scores | pedal_scores(reference.pedals, estimate.pedals) if len(reference.pedals) else scores


def note_scores(reference: Notes, estimate: Notes) -> Scores:
    """Return precision, recall and F1 for `note`, `note_offset` and `note_offset_velocity`, as mir_eval does.

    If any notes match, also return `onset_error_ms`, and `velocity_error` and `velocity_bias` in MIDI steps.
    """
    candidates = _candidates(reference, estimate, TOLERANCE_S)
    rows, columns = candidates.pairs(TOLERANCE_S)
    with_offset = candidates.pairs(TOLERANCE_S, TOLERANCE_S)
    hits = {
        "note": len(rows),
        "note_offset": len(with_offset[0]),
        "note_offset_velocity": _velocity_hits(reference.velocity, estimate.velocity, *with_offset),
    }
    scores = _from_hits(hits, len(reference), len(estimate))
    if len(rows):
        scores["onset_error_ms"] = 1000 * float(np.mean(estimate.onset[columns] - reference.onset[rows]))
        steps = estimate.velocity[columns] - reference.velocity[rows]
        scores |= {"velocity_error": float(np.abs(steps).mean()), "velocity_bias": float(steps.mean())}
    return scores


def matched_notes(reference: Notes, estimate: Notes) -> tuple[Array, Array]:
    """Return the indices in `reference` and in `estimate` of the pairs that count for note F1."""
    return _candidates(reference, estimate, TOLERANCE_S).pairs(TOLERANCE_S)


def tolerance_scores(reference: Notes, estimate: Notes) -> Scores:
    """Return precision, recall and F1 at each onset and offset tolerance.

    An offset tolerance does not grow with the note's length here, as the paper's table implies.
    """
    candidates = _candidates(reference, estimate, max(ONSET_TOLERANCES_MS) / 1000)
    hits = {f"onset_{ms}ms": candidates.count(ms / 1000) for ms in ONSET_TOLERANCES_MS}
    hits |= {f"offset_{ms}ms": candidates.count(TOLERANCE_S, ms / 1000, offset_ratio=0) for ms in OFFSET_TOLERANCES_MS}
    return _from_hits(hits, len(reference), len(estimate))


def pedal_scores(reference: Pedals, estimate: Pedals) -> Scores:
    """Return precision, recall and F1 for pedal presses, for presses with their releases, and for pedal frames."""
    candidates = _candidates(reference, estimate, max(PEDAL_TOLERANCES_S.values()))
    hits: dict[str, int] = {}
    for name, tolerance in PEDAL_TOLERANCES_S.items():
        hits |= {name: candidates.count(tolerance), f"{name}_offset": candidates.count(tolerance, TOLERANCE_S)}
    return _from_hits(hits, len(reference), len(estimate)) | frame_scores(reference, estimate, "pedal_frame")


def frame_scores(reference: Notes | Pedals, estimate: Notes | Pedals, name: str = "frame") -> Scores:
    """Return `<name>_precision`, `_recall` and `_f1` over 10 ms frames.

    An event covers the frames from its rounded onset up to, but not including, its rounded offset.
    """
    ours, theirs = _frame_spans(reference), _frame_spans(estimate)
    wanted, found, either = _covered(ours), _covered(theirs), _covered(np.concatenate([ours, theirs]))
    return _from_hits({name: wanted + found - either}, wanted, found)


def _pitches(events: Notes | Pedals) -> Array:
    return events.pitch if isinstance(events, Notes) else np.zeros(len(events), int)


def _candidates(reference: Notes | Pedals, estimate: Notes | Pedals, reach_s: float) -> Candidates:
    return Candidates(reference.intervals(), _pitches(reference), estimate.intervals(), _pitches(estimate), reach_s)


def _frame_spans(events: Notes | Pedals) -> Array:
    spans: Array = np.rint(events.intervals() * FRAME_RATE).astype(np.int64) + (_pitches(events)[:, None] << 40)
    return spans


def _covered(spans: Array) -> int:
    """The length of the union of half-open spans."""
    start, stop = spans[np.argsort(spans[:, 0])].T
    reached = np.maximum.accumulate(np.append(0, stop))[:-1]
    return int(np.maximum(0, stop - np.maximum(start, reached)).sum())


def _velocity_hits(reference: Array, estimate: Array, rows: Array, columns: Array) -> int:
    """Estimates are mapped to the reference's range by a straight line, fitted on the matched notes."""
    if not len(rows):
        return 0
    wanted = ((reference - reference.min()) / float(max(1, np.ptp(reference))))[rows]
    found = estimate[columns]
    slope, intercept = np.linalg.lstsq(np.vstack([found, np.ones(len(found))]).T, wanted, rcond=None)[0]
    return int(np.count_nonzero(np.abs(slope * found + intercept - wanted) < VELOCITY_TOLERANCE))


def _from_hits(hits: dict[str, int], wanted: int, found: int) -> Scores:
    scores = {}
    for name, count in hits.items():
        scores[f"{name}_precision"] = count / max(found, 1)
        scores[f"{name}_recall"] = count / max(wanted, 1)
        scores[f"{name}_f1"] = 2 * count / max(wanted + found, 1)
    return scores
