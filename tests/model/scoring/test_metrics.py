import warnings

import mir_eval
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from model.scoring.metrics import score_performance
from tests.support import performance

# A coarse grid and few pitches make ties and contested matches common; the nudges sit on mir_eval's rounding.
times = st.builds(
    lambda step, nudge: step / 100 + nudge, st.integers(0, 30), st.sampled_from([0, 0, 4e-5, 5e-5, 6e-5, 0.002, 0.005])
)
notes = st.lists(st.tuples(times, times, st.integers(60, 62), st.integers(1, 127)), min_size=1, max_size=25)


def as_performance(rows, start):
    return performance(
        [(start + onset, start + onset + length + 0.01, pitch, velocity) for onset, length, pitch, velocity in rows],
        [(start + 3 * onset, start + 3 * onset + length + 0.01) for onset, length, *_ in rows],
    )


@settings(max_examples=120)
@given(notes, notes, st.sampled_from([0, 1.7, 3599.99]))
def test_scores_equal_mir_evals(wanted, found, start):
    reference, estimate = as_performance(wanted, start), as_performance(found, start)
    scores = score_performance(reference, estimate)
    ours, theirs = (
        (each.notes.intervals(), mir_eval.util.midi_to_hz(each.notes.pitch), each.notes.velocity)
        for each in (reference, estimate)
    )
    plain = (*ours[:2], *theirs[:2])
    pedals = [part for each in (reference, estimate) for part in (each.pedals.intervals(), np.ones(len(each.pedals)))]
    match = mir_eval.transcription.precision_recall_f1_overlap
    with warnings.catch_warnings(action="ignore"):
        expected = {
            "note": match(*plain, offset_ratio=None),
            "note_offset": match(*plain),
            "note_offset_velocity": mir_eval.transcription_velocity.precision_recall_f1_overlap(*ours, *theirs),
            "pedal": match(*pedals, offset_ratio=None),
            "pedal_offset": match(*pedals),
            "pedal_200ms": match(*pedals, onset_tolerance=0.2, offset_ratio=None),
            "pedal_200ms_offset": match(*pedals, onset_tolerance=0.2),
            **{
                f"onset_{ms}ms": match(*plain, onset_tolerance=ms / 1000, offset_ratio=None)
                for ms in (2, 5, 10, 20, 50, 100)
            },
            **{
                f"offset_{ms}ms": match(*plain, offset_min_tolerance=ms / 1000, offset_ratio=0)
                for ms in (10, 20, 50, 100, 200, 500)
            },
        }
    for name, values in expected.items():
        assert [scores[f"{name}_{part}"] for part in ("precision", "recall", "f1")] == pytest.approx(
            values[:3], abs=1e-9
        ), name


@given(notes, notes)
def test_frame_scores_equal_those_of_dense_rolls(wanted, found):
    pair = as_performance(wanted, 0), as_performance(found, 0)
    rolls = np.zeros((2, 100, 128), bool)
    for roll, each in zip(rolls, pair, strict=True):
        for (start, stop), pitch in zip(
            np.rint(each.notes.intervals() * 100).astype(int), each.notes.pitch, strict=True
        ):
            roll[start:stop, pitch] = True
    assert score_performance(*pair)["frame_f1"] == pytest.approx(2 * rolls.all(axis=0).sum() / max(1, rolls.sum()))


def test_a_case_worked_by_hand():
    reference = performance([(0, 1, 60, 50), (1, 2, 62, 100)])
    scores = score_performance(reference, performance([(0.02, 1, 60, 50), (1.04, 1.5, 62, 100), (3, 4, 64, 70)]))
    assert (scores["note_precision"], scores["note_recall"], scores["note_f1"]) == pytest.approx((2 / 3, 1, 0.8))
    assert scores["note_offset_f1"] == pytest.approx(0.4)
    assert scores["onset_error_ms"] == pytest.approx(30)
    assert "pedal_f1" not in scores


def test_an_empty_estimate_scores_zero():
    scores = score_performance(performance([(0, 1, 60, 50)], [(0, 1)]), performance())
    assert "pedal_f1" in scores
    assert set(scores.values()) == {0}
