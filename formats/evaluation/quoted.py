"""Figures quoted from the paper (Kong et al.), which were measured on the test split of MAESTRO v2."""

from collections.abc import Sequence

from formats.digests import text_digest
from formats.evaluation.scores import OFFSET_TOLERANCES_MS, ONSET_TOLERANCES_MS

PAPER = "Kong et al."

# Of the sorted MIDI file names of the test splits of v2 and v3.
_TEST_SPLITS = ("9160fbef855399d278696d36", "32304b67cdd71a9b559bdf20")
# Precision, recall and F1 in percent. The paper's pedal events were scored at 200 ms, though it says 50.
_ROWS = {
    PAPER: {
        "frame": (88.71, 90.73, 89.62),
        "note": (98.17, 95.35, 96.72),
        "note_offset": (83.68, 81.32, 82.47),
        "note_offset_velocity": (82.10, 79.80, 80.92),
        "pedal_frame": (94.30, 94.42, 94.25),
        "pedal_200ms": (91.59, 92.41, 91.86),
        "pedal_200ms_offset": (86.36, 87.02, 86.58),
    },
    "Onsets and Frames": {
        "frame": (93.10, 85.76, 89.19),
        "note": (97.42, 92.37, 94.80),
        "note_offset": (81.84, 77.66, 79.67),
        "note_offset_velocity": (78.11, 74.13, 76.04),
    },
    "Adversarial Onsets and Frames": {
        "frame": (93.10, 89.80, 91.40),
        "note": (98.10, 93.20, 95.60),
        "note_offset": (83.50, 79.30, 81.30),
        "note_offset_velocity": (82.30, 78.20, 80.20),
    },
}
_TOLERANCE_F1 = (
    ("onset", ONSET_TOLERANCES_MS, (31.08, 65.32, 88.91, 95.79, 96.72, 96.79)),
    ("offset", OFFSET_TOLERANCES_MS, (51.28, 68.94, 79.06, 83.25, 86.90, 91.88)),
)


def is_maestro_test_split(midi_filenames: Sequence[str]) -> bool:
    """Whether the names are exactly those of the test split of MAESTRO v2 or v3."""
    return text_digest("\n".join(sorted(midi_filenames))) in _TEST_SPLITS


def quoted_scores() -> dict[str, dict[str, float]]:
    """Fractions by system, under the names of our own scores."""
    parts = ("precision", "recall", "f1")
    quoted = {
        system: {f"{name}_{part}": value for name, row in rows.items() for part, value in zip(parts, row, strict=True)}
        for system, rows in _ROWS.items()
    }
    for kind, tolerances, values in _TOLERANCE_F1:
        quoted[PAPER] |= {f"{kind}_{ms}ms_f1": value for ms, value in zip(tolerances, values, strict=True)}
    return {
        system: {name: round(value / 100, 4) for name, value in scores.items()} for system, scores in quoted.items()
    }
