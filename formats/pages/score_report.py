"""`scores.html`: an evaluation's tables, tolerance curves and worst pieces."""

from collections.abc import Mapping
from typing import Any

import pyarrow as pa

from formats.evaluation.scores import COMPARED, OFFSET_TOLERANCES_MS, ONSET_TOLERANCES_MS, TITLES
from formats.pages.rendering import percent, render

_WORST_PIECES = 10


def subject(summary: Mapping[str, Any]) -> str:
    return f"{summary.get('model') or summary['estimates']} on {summary['dataset']} ({summary['split']})"


def comparison_rows(summary: Mapping[str, Any]) -> list[tuple[str, Mapping[str, float | None]]]:
    """This run, its groups, and any quoted systems."""
    rows = [(f"All ({summary['pieces_scored']})", summary["overall"])]
    rows += [
        (f"{name or '(empty)'} ({group['pieces_scored']})", group["overall"])
        for name, group in summary["groups"].items()
    ]
    return rows + [(f"{system} (quoted)", scores) for system, scores in summary["quoted"].items()]


def sweep_rows(summary: Mapping[str, Any]) -> list[tuple[str, Mapping[str, float | None]]]:
    return [(f"{point['setting']} {point['value']:.2f}", point) for point in summary["sweep"]]


def misalignment_lines(summary: Mapping[str, Any]) -> list[str]:
    return [
        f"{piece['midi_filename']}: a shift of the reference by {piece['better_shift_s']:+.3f} s "
        f"gives {percent(piece['shifted_note_f1'])}, not {percent(piece['note_f1'])}"
        for piece in summary.get("misaligned", ())
    ]


def score_report(summary: Mapping[str, Any], scores: pa.Table) -> str:
    scored = [row for row in scores.to_pylist() if row["status"] == "done"]
    return render(
        "scores.html",
        summary=summary,
        subject=subject(summary),
        titles=TITLES,
        compared=COMPARED,
        comparison=comparison_rows(summary),
        tolerances={"onset": ONSET_TOLERANCES_MS, "offset": OFFSET_TOLERANCES_MS},
        worst=[(row["midi_filename"], row) for row in sorted(scored, key=lambda row: row["note_f1"])[:_WORST_PIECES]],
        misaligned=misalignment_lines(summary),
        sweep=sweep_rows(summary),
    )
