"""Named warnings about a recording. They inform; nothing is deleted."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from formats.corpus.metadata import SCHEMA
from formats.performance import Array
from transforms.work.options import FlagThresholds

# (flag, column, threshold). A threshold named min_ flags what is below it; one named max_, what is above.
_RULES = (
    ("not_solo_piano", "piano_solo_score", "min_piano_solo_score"),
    ("low_estimated_f1", "estimated_f1", "min_estimated_f1"),
    ("models_disagree", "agreement_f1", "min_agreement_f1"),
    ("sparse", "notes_per_s", "min_notes_per_s"),
    ("dense", "notes_per_s", "max_notes_per_s"),
    ("soft", "velocity_mean", "min_velocity_mean"),
    ("loud", "velocity_mean", "max_velocity_mean"),
    ("long_silence", "longest_silence_s", "max_silence_s"),
    ("few_pitches", "pitch_count", "min_pitch_count"),
    ("low_pitch_entropy", "pitch_entropy_bits", "min_pitch_entropy_bits"),
    ("many_short_notes", "short_note_share", "max_short_note_share"),
    ("quiet_audio", "level_db", "min_level_db"),
    ("clipped", "clipped_share", "max_clipped_share"),
    ("narrow_band", "bandwidth_hz", "min_bandwidth_hz"),
    ("out_of_tune", "tuning_cents", "max_tuning_cents"),
)


def flags_of(row: Mapping[str, Any], thresholds: FlagThresholds) -> list[str]:
    """For a finished row of the metadata."""
    flags: list[str] = flags_column(pa.Table.from_pylist([dict(row)], SCHEMA), thresholds, np.ones(1, bool))[0].as_py()
    return flags


def flags_column(rows: pa.Table, thresholds: FlagThresholds, is_done: Array) -> pa.Array:
    """A finished row's reason comes first."""
    raised = {"": rows["reason"].is_valid().to_numpy()}
    for flag, column, threshold in _RULES:
        values, bound = rows[column].to_numpy(), getattr(thresholds, threshold)
        raised[flag] = values < bound if threshold.startswith("min_") else np.abs(values) > bound
    raised |= {
        "no_notes": ~(rows["note_count"].to_numpy() > 0),
        "non_piano_stretches": pc.list_value_length(rows["non_piano"]).to_numpy() > 0,
        "duplicate": rows["duplicate_of"].is_valid().to_numpy(),
    }
    matrix = np.stack(list(raised.values()), axis=1) & is_done[:, None]
    row, which = np.nonzero(matrix)
    names = pc.if_else(
        pa.array(which == 0), rows["reason"].take(row).combine_chunks(), pa.array(list(raised)).take(which)
    )
    return pa.ListArray.from_arrays(np.append(0, np.cumsum(matrix.sum(1))).astype(np.int32), names)
