"""Named warnings about a recording. They inform; nothing is deleted."""

from collections.abc import Mapping
from typing import Any

from transforms.work.options import FlagThresholds

# (flag, column, threshold). A threshold named min_ flags what is below it; one named max_, what is above.
_RULES = (
    ("not_solo_piano", "piano_solo_score", "min_piano_solo_score"),
    ("low_estimated_f1", "estimated_f1", "min_estimated_f1"),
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
    flags = [row["reason"]] if row["reason"] else []
    for flag, column, threshold in _RULES:
        value, bound = row.get(column), getattr(thresholds, threshold)
        if value is not None and (value < bound if threshold.startswith("min_") else abs(value) > bound):
            flags.append(flag)
    present = {
        "no_notes": not row["note_count"],
        "non_piano_stretches": row.get("non_piano"),
        "duplicate": row["duplicate_of"],
    }
    return flags + [flag for flag, applies in present.items() if applies]
