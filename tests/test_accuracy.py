"""Floors for the compact model on the bundled examples: about one note under its scores, and no pedal press under."""

import pytest

import piano_corpus
from tests.support import EXAMPLES, PIECES

# One value for each of PIECES. The minuet has no pedal.
FLOORS = {
    "note_f1": (0.98, 0.98, 0.97),
    "note_offset_f1": (0.92, 0.77, 0.92),
    "note_offset_velocity_f1": (0.52, 0.37, 0.55),
    "frame_f1": (0.955, 0.975, 0.95),
    "pedal_f1": (0.87, 0.83),
    "pedal_offset_f1": (0.87, 0.83),
    "pedal_frame_f1": (0.975, 0.955),
}
LARGEST_VELOCITY_MAE = (5.3, 10.7, 5.3)


@pytest.fixture(scope="module")
def scores(example_corpus):
    return [piano_corpus.score(EXAMPLES / f"audio/{name}.mid", example_corpus / f"midi/{name}.mid") for name in PIECES]


@pytest.mark.parametrize("metric", FLOORS)
def test_no_score_falls_below_its_floor(scores, metric):
    for name, piece, floor in zip(PIECES, scores, FLOORS[metric], strict=False):
        assert piece[metric] >= floor, name


def test_velocities_stay_close(scores):
    for name, piece, ceiling in zip(PIECES, scores, LARGEST_VELOCITY_MAE, strict=True):
        assert piece["velocity_error"] <= ceiling, name


def test_no_pedal_is_found_where_none_was_played(example_corpus):
    assert not len(piano_corpus.read_midi(example_corpus / "midi/petzold_minuet.mid").pedals)
