"""`report.html`: the corpus at a glance."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from formats.corpus.event_tables import read_recording
from formats.corpus.info import CorpusInfo
from formats.corpus.metadata import composers
from formats.corpus.records import Record
from formats.pages.rendering import render
from formats.performance import LOWEST_PITCH, Array, Performance
from formats.table.reading import Table

REPORT = "report.html"

_DOUBTFUL_PIECES = 6
_ROLL_S = 30
_COMPOSERS_SHOWN = 12
_COLUMNS = ("id", "status", "reason", "detail", "duration_s", "note_count", "estimated_f1", "piano_solo_score", "flags")
# GiantMIDI's manifests hold ten such rows for each piece. They are counted, but not listed.
_UNLISTED = ("not_selected", "outside_range")

Row = dict[str, Any]


def corpus_report(
    metadata: pa.Table, info: CorpusInfo, records: Iterable[Record], read: Callable[[str], bytes | None]
) -> str:
    """`read` gives a file of the corpus by its path."""
    table = Table(metadata, range(len(metadata)))
    rows = metadata.select([*_COLUMNS, "confidence_mean"]).to_pylist()
    for row, composer, title in zip(
        rows, composers(table), table.first_text("title", "canonical_title", "music"), strict=True
    ):
        row |= {"composer": composer, "title": title}
    done = [row for row in rows if row["status"] == "done"]
    done_ids = {row["id"] for row in done}
    measures = [record.measures for record in records if record.id in done_ids and "pitch_histogram" in record.measures]
    keys = (*_COLUMNS, "composer", "title")
    listed = [[_rounded(row[key]) for key in keys] for row in rows if row["reason"] not in _UNLISTED]
    return render(
        "corpus.html",
        info=info,
        row_count=len(rows),
        done_count=len(done),
        seconds=sum(row["duration_s"] for row in done),
        note_count=sum(row["note_count"] for row in done),
        unflagged=sum(not row["flags"] for row in done),
        losses=Counter((row["status"], row["reason"]) for row in rows if row["status"] != "done").most_common(),
        flags=Counter(flag for row in done for flag in row["flags"]).most_common(),
        composers=_seconds_by_composer(done),
        histograms=_histograms(done, measures),
        data={"columns": keys, "rows": listed, "rolls": _rolls(done, read)},
    )


def _rounded(value: Any) -> Any:
    return round(value, 3) if isinstance(value, float) else value


def _seconds_by_composer(done: Sequence[Row]) -> list[tuple[str, float]]:
    seconds: dict[str, float] = defaultdict(float)
    for row in done:
        seconds[row["composer"] or "(not given)"] += row["duration_s"]
    ranked = sorted(seconds.items(), key=lambda item: (-item[1], item[0]))
    rest = ranked[_COMPOSERS_SHOWN:]
    return ranked[:_COMPOSERS_SHOWN] + [(f"{len(rest):,} others", sum(value for _, value in rest))] * bool(rest)


def _histograms(done: Sequence[Row], measures: Sequence[Row]) -> list[tuple[str, list[int], list[str]]]:
    """(title, counts, evenly spaced axis labels)."""
    histograms = []
    if measures:
        pitches, velocities = (
            np.sum([entry[name] for entry in measures], axis=0) for name in ("pitch_histogram", "velocity_histogram")
        )
        histograms += [
            ("Notes by pitch", pitches[LOWEST_PITCH:109].tolist(), ["A0", "D3", "G5", "C8"]),
            ("Notes by velocity", velocities.tolist(), ["0", "32", "64", "96", "127"]),
        ]
    for title, column in (
        ("Pieces by estimated F1", "estimated_f1"),
        ("Pieces by solo-piano score", "piano_solo_score"),
    ):
        if values := [row[column] for row in done if row[column] is not None]:
            histograms.append((title, np.histogram(values, 40, (0, 1))[0].tolist(), ["0", "0.25", "0.5", "0.75", "1"]))
    return histograms


def _doubt_order(row: Row) -> tuple[float, int, str]:
    trust = next((row[name] for name in ("estimated_f1", "confidence_mean") if row[name] is not None), 1)
    return min(trust, row["piano_solo_score"]), -len(row["flags"]), row["id"]


def _rolls(done: Sequence[Row], read: Callable[[str], bytes | None]) -> list[Row]:
    rolls = []
    for row in sorted((row for row in done if row["note_count"]), key=_doubt_order)[:_DOUBTFUL_PIECES]:
        if performance := read_recording(row["id"], read):
            start = _most_doubtful_start(performance, row["duration_s"])
            shown = performance.overlapping(start, start + _ROLL_S).retimed(shift=-start)
            notes = np.column_stack(
                [
                    shown.extended_by_pedal().notes.intervals(),
                    shown.notes.pitch,
                    shown.notes.velocity,
                    np.nan_to_num(shown.notes.confidence, nan=1),
                ]
            )
            roll = {
                "start": start,
                "length": min(_ROLL_S, row["duration_s"]),
                "notes": _listed(notes),
                "pedals": _listed(shown.pedals.intervals()),
            }
            rolls.append({name: _rounded(value) for name, value in (row | roll).items()})
    return rolls


def _most_doubtful_start(performance: Performance, duration_s: float) -> float:
    notes = performance.notes
    doubt = np.append(0, np.cumsum(np.nan_to_num(1 - notes.confidence, nan=1) ** 2))
    in_window = doubt[np.searchsorted(notes.onset, notes.onset + _ROLL_S)] - doubt[:-1]
    return float(max(0, min(np.floor(notes.onset[in_window.argmax()]), duration_s - _ROLL_S)))


def _listed(values: Array) -> list[list[float]]:
    return list(values.round(2).tolist())
