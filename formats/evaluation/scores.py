"""The names of the scores. Each has `_precision`, `_recall` and `_f1` columns."""

# Records without one are from before type 2 files, channel 10 and empty references were handled.
SCORING_VERSION = 2

ONSET_TOLERANCES_MS = (2, 5, 10, 20, 50, 100)
OFFSET_TOLERANCES_MS = (10, 20, 50, 100, 200, 500)
PEDAL_TOLERANCES_S = {"pedal": 0.05, "pedal_200ms": 0.2}

TITLES = {
    "frame": "Frame",
    "note": "Note",
    "note_offset": "Note with offset",
    "note_offset_velocity": "Note with offset and velocity",
    "pedal_frame": "Pedal frame",
    "pedal": "Pedal event, 50 ms",
    "pedal_offset": "Pedal event with offset, 50 ms",
    "pedal_200ms": "Pedal event, 200 ms",
    "pedal_200ms_offset": "Pedal event with offset, 200 ms",
}
# Short headings, for tables that compare F1 alone.
COMPARED = {
    "frame": "Frame",
    "note": "Note",
    "note_offset": "+offset",
    "note_offset_velocity": "+velocity",
    "pedal": "Pedal 50",
    "pedal_200ms": "Pedal 200",
}

_NAMES = (*TITLES, *(f"onset_{ms}ms" for ms in ONSET_TOLERANCES_MS), *(f"offset_{ms}ms" for ms in OFFSET_TOLERANCES_MS))
_ERRORS = ("onset_error_ms", "velocity_error", "velocity_bias")
SCORE_COLUMNS = (*(f"{name}_{part}" for name in _NAMES for part in ("precision", "recall", "f1")), *_ERRORS)
