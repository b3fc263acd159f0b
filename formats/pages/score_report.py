"""`scores.html`: an evaluation's tables, tolerance curves and worst pieces."""

from collections.abc import Callable, Mapping
from typing import Any

import pyarrow as pa

from formats.evaluation.note_matches import NoteMatches
from formats.evaluation.scores import COMPARED, OFFSET_TOLERANCES_MS, ONSET_TOLERANCES_MS, TITLES
from formats.pages.piece_card import describe_rows
from formats.pages.rendering import percent, render
from formats.pages.viewer import PageAudio, comparison_data

_WORST_PIECES = 10


def subject(summary: Mapping[str, Any]) -> str:
    """Return what an evaluation scored, on which dataset and split. `summary` is the content of `summary.json`."""
    return f"{summary.get('model') or summary['estimates']} on {summary['dataset']} ({summary['split']})"


def comparison_rows(summary: Mapping[str, Any]) -> list[tuple[str, Mapping[str, float | None]]]:
    """Return (label, mean scores) for this run, for each of its groups, and for any quoted systems."""
    rows = [(f"All ({summary['pieces_scored']})", summary["overall"])]
    rows += [
        (f"{name or '(empty)'} ({group['pieces_scored']})", group["overall"])
        for name, group in summary["groups"].items()
    ]
    return rows + [(f"{system} (quoted)", scores) for system, scores in summary["quoted"].items()]


def sweep_rows(summary: Mapping[str, Any]) -> list[tuple[str, Mapping[str, float | None]]]:
    """Return (threshold and its value, mean scores) for each point of a threshold sweep."""
    return [(f"{point['setting']} {point['value']:.2f}", point) for point in summary["sweep"]]


def misalignment_lines(summary: Mapping[str, Any]) -> list[str]:
    """Return a sentence for each piece that would score much better with its reference shifted in time."""
    return [
        f"{piece['midi_filename']}: a shift of the reference by {piece['better_shift_s']:+.3f} s "
        f"gives {percent(piece['shifted_note_f1'])}, not {percent(piece['note_f1'])}"
        for piece in summary.get("misaligned", ())
    ]


def score_report(
    summary: Mapping[str, Any],
    scores: pa.Table,
    read_piece: Callable[[int], tuple[NoteMatches | None, PageAudio]] | None = None,
) -> str:
    """Return the page for an evaluation's summary and its table of scores.

    `read_piece` takes a row number of `scores`, and gives the notes to draw and the recording to play.
    """
    rows = scores.to_pylist()
    scored = [number for number, row in enumerate(rows) if row["status"] == "done"]
    names = describe_rows(scores)
    worst = []
    for number in sorted(scored, key=lambda number: rows[number]["note_f1"])[:_WORST_PIECES]:
        matches, audio = read_piece(number) if read_piece else (None, PageAudio())
        roll = comparison_data(matches) if matches else None
        worst.append(names[number] | {"row": rows[number], "roll": roll, "audio": audio})
    return render(
        "scores.html",
        summary=summary,
        subject=subject(summary),
        titles=TITLES,
        compared=COMPARED,
        comparison=comparison_rows(summary),
        tolerances={"onset": ONSET_TOLERANCES_MS, "offset": OFFSET_TOLERANCES_MS},
        worst=worst,
        misaligned=misalignment_lines(summary),
        sweep=sweep_rows(summary),
    )
