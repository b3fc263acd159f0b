import numpy as np
import pyarrow as pa

from formats.corpus.metadata import MEASURES_SCHEMA
from model.core.assets import ASSETS
from model.quality.calibration import Calibration
from pipelines.tables.quality_flags import FLAG_MEANINGS, estimated_f1_column, explain_flags, flags_of
from transforms.work.options import FlagThresholds


def test_flags_are_explained_by_value_and_threshold():
    thresholds = FlagThresholds(min_notes_per_s=2)
    row = {"reason": "truncated", "detail": "it ends early", "notes_per_s": 0.5, "tuning_cents": -40, "note_count": 0}
    assert explain_flags(row | {"flags": flags_of(row, thresholds)}, thresholds) == [
        ("truncated", "it ends early", None, None, None, None),
        ("sparse", FLAG_MEANINGS["sparse"], "notes_per_s", 0.5, 2, True),
        ("out_of_tune", FLAG_MEANINGS["out_of_tune"], "tuning_cents", -40, 25, False),
        ("no_notes", FLAG_MEANINGS["no_notes"], None, None, None, None),
    ]


def test_only_solo_piano_has_an_estimated_f1():
    calibration = Calibration.from_bytes((ASSETS / "compact.calibration.json").read_bytes(), "")
    confident = {"note_count": 500, "confidence_mean": 0.9, "low_confidence_share": 0.04, "near_miss_share": 0.02}
    rows = pa.Table.from_pylist([confident | {"piano_solo_score": score} for score in (0.9, 0.26)], MEASURES_SCHEMA)
    piano, harpsichord = estimated_f1_column(rows, calibration, FlagThresholds(), np.ones(2, bool)).to_pylist()
    assert piano > 0.9 and harpsichord is None
    lenient = estimated_f1_column(rows, calibration, FlagThresholds(min_piano_solo_score=0.2), np.ones(2, bool))
    assert lenient.to_pylist() == [piano, piano]
