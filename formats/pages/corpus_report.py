"""`report.html`: the corpus at a glance, in a page whose size does not follow the corpus's."""

import json
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from formats.corpus.event_tables import read_recording
from formats.corpus.info import CorpusInfo
from formats.corpus.metadata import SCHEMA, composers
from formats.corpus.records import Record
from formats.pages.doubtful_stretches import doubtful_stretches
from formats.pages.rendering import render
from formats.performance import LOWEST_PITCH, Array
from formats.table.reading import Table

REPORT = "report.html"

_DOUBTFUL_PIECES = 6
_COMPOSERS_SHOWN = 12
_MOST_LISTED, _MOST_FAILURES_LISTED = 10_000, 2500
_MOST_LISTED_BYTES = 5_000_000
_LONGEST_TEXT = 400
_SCORES = {
    "estimated_f1": "Pieces by estimated F1",
    "agreement_f1": "Pieces by agreement of two models",
    "piano_solo_score": "Pieces by solo-piano score",
}
_COLUMNS = ("id", "status", "reason", "detail", "duration_s", "note_count", *_SCORES, "flags", "midi_path")
_FOR_ROLLS = ("disagreements", "non_piano")
# GiantMIDI's manifests hold ten such rows for each piece. They are counted, but not listed.
_UNLISTED = ("not_selected", "outside_range")

Row = dict[str, Any]
Reader = Callable[[str], bytes | None]


class SourceLink(NamedTuple):
    page: str = ""
    audio: str = ""
    """Empty if a browser cannot play it."""
    start_s: float = 0.0


def corpus_report(metadata: pa.Table, info: CorpusInfo, records: Iterable[Record], read: Reader) -> str:
    """For a corpus that is in memory. `read` gives a file of the corpus by its path."""
    for field in SCHEMA:
        if field.name not in metadata.column_names:
            metadata = metadata.append_column(field, pa.nulls(len(metadata), field.type))
    report, done = ReportBuilder(), set(metadata["id"].filter(pc.equal(metadata["status"], "done")).to_pylist())
    report.add(metadata)
    for measures in (
        record.measures for record in records if record.id in done and "pitch_histogram" in record.measures
    ):
        report.add_histograms(measures["pitch_histogram"], measures["velocity_histogram"])
    return report.render(info, read, lambda rows: [SourceLink()] * len(rows))


class ReportBuilder:
    """Takes the metadata a piece at a time. It keeps the totals, and the rows that are most worth a look."""

    def __init__(self) -> None:
        self._totals, self._flags, self._losses = Counter[str](), Counter[str](), Counter[tuple[str, str]]()
        self._seconds: dict[str, float] = {}
        self._scores = {name: np.zeros(40, int) for name in _SCORES}
        self._pitches, self._velocities = np.zeros(128, int), np.zeros(32, int)
        self._kept: pa.Table | None = None

    def add(self, piece: pa.Table) -> None:
        table, is_done = Table(piece, range(len(piece))), pc.equal(piece["status"], "done").to_numpy()
        names, flag_counts = composers(table), pc.list_value_length(piece["flags"]).to_numpy()
        for name, seconds in zip(
            np.array(names, object)[is_done], piece["duration_s"].to_numpy()[is_done].tolist(), strict=True
        ):
            self._seconds[name] = self._seconds.get(name, 0) + seconds
        self._flags.update(pc.list_flatten(piece["flags"]).to_numpy())
        self._losses.update(zip(*(piece[name].to_numpy()[~is_done] for name in ("status", "reason")), strict=True))
        for name, counts in self._scores.items():
            counts += np.histogram(piece[name].filter(is_done).drop_null().to_numpy(), len(counts), (0, 1))[0]

        trust = pc.coalesce(piece["estimated_f1"], piece["agreement_f1"], piece["confidence_mean"], 1.0).to_numpy()
        added = {
            "composer": pa.array(names, pa.string()),
            "title": pa.array(table.first_text("title", "canonical_title", "music"), pa.string()),
            "number": pa.array(self._totals["rows"] + np.arange(len(piece))),
            # Failures come first, and skipped rows last.
            "trust": pa.array(
                np.where(
                    is_done,
                    np.fmin(trust, piece["piano_solo_score"].to_numpy()),
                    np.where(piece["status"].to_numpy() == "failed", -1, 2),
                )
            ),
            "flag_count": pa.array(flag_counts),
        }
        rows = pa.table({name: piece[name] for name in (*_COLUMNS, *_FOR_ROLLS)} | added)
        rows = rows.filter(pc.invert(pc.is_in(piece["reason"], pa.array(_UNLISTED))))
        notes = int(piece["note_count"].to_numpy()[is_done].sum())
        self._totals.update(rows=len(piece), listable=len(rows), done=int(is_done.sum()), notes=notes)
        self._totals.update(unflagged=int((is_done & (flag_counts == 0)).sum()))
        self._kept = _most_worth_a_look(pa.concat_tables([self._kept, rows]) if self._kept else rows, _MOST_LISTED)

    def add_histograms(self, pitches: Array, velocities: Array) -> None:
        self._pitches += pitches
        self._velocities += velocities

    def render(self, info: CorpusInfo, read: Reader, links: Callable[[list[int]], list[SourceLink]]) -> str:
        """`links` takes row numbers, in order."""
        assert self._kept is not None
        kept, totals, keys = self._kept, self._totals, (*_COLUMNS, "composer", "title")
        while True:
            shown = kept.sort_by("number")
            pages = (link.page for link in links(shown["number"].to_pylist()))
            listed = [
                [*map(_brief, cells), page]
                for *cells, page in zip(*shown.select(keys).to_pydict().values(), pages, strict=True)
            ]
            # The page escapes these four, at six bytes each.
            if len(text := json.dumps(listed)) + 5 * sum(map(text.count, "<>&'")) <= _MOST_LISTED_BYTES:
                break
            kept = _most_worth_a_look(kept, len(kept) * 2 // 3)
        return render(
            "corpus.html",
            info=info,
            row_count=totals["rows"],
            done_count=totals["done"],
            unlisted=totals["listable"] - len(listed),
            seconds=sum(self._seconds.values()),
            note_count=totals["notes"],
            unflagged=totals["unflagged"],
            losses=self._losses.most_common(),
            flags=self._flags.most_common(),
            composers=self._seconds_by_composer(),
            histograms=self._histograms(),
            data={"columns": (*keys, "source"), "rows": listed, "rolls": _rolls(self._kept, read, links)},
        )

    def _seconds_by_composer(self) -> list[tuple[str, float]]:
        ranked = sorted(
            ((_brief(name) or "(not given)", total) for name, total in self._seconds.items()),
            key=lambda item: (-item[1], item[0]),
        )
        rest = ranked[_COMPOSERS_SHOWN:]
        return ranked[:_COMPOSERS_SHOWN] + [(f"{len(rest):,} others", sum(value for _, value in rest))] * bool(rest)

    def _histograms(self) -> list[tuple[str, list[int], list[str]]]:
        """(title, counts, evenly spaced axis labels)."""
        histograms = [
            ("Notes by pitch", self._pitches[LOWEST_PITCH:109], ["A0", "D3", "G5", "C8"]),
            ("Notes by velocity", self._velocities, ["0", "32", "64", "96", "127"]),
            *((title, self._scores[name], ["0", "0.25", "0.5", "0.75", "1"]) for name, title in _SCORES.items()),
        ]
        return [(title, counts.tolist(), labels) for title, counts, labels in histograms if counts.any()]


def _most_worth_a_look(rows: pa.Table, count: int) -> pa.Table:
    """In that order. Failures leave room for the doubtful pieces."""
    order = pc.sort_indices(
        rows, [("trust", "ascending"), ("flag_count", "descending"), ("id", "ascending")]
    ).to_numpy()
    failures = int((rows["trust"].to_numpy() < 0).sum())
    room = max(count * _MOST_FAILURES_LISTED // _MOST_LISTED, count - (len(rows) - failures))
    return rows.take(np.append(order[: min(failures, room)], order[failures:])[:count])


def _brief(value: Any) -> Any:
    return round(value, 3) if isinstance(value, float) else value[:_LONGEST_TEXT] if isinstance(value, str) else value


def _rolls(kept: pa.Table, read: Reader, links: Callable[[list[int]], list[SourceLink]]) -> list[Row]:
    rolls = []
    is_drawable = pc.and_(pc.equal(kept["status"], "done"), pc.greater(kept["note_count"], 0))
    for row in kept.filter(is_drawable).slice(0, _DOUBTFUL_PIECES).to_pylist():
        if performance := read_recording(row["id"], read):
            facts = {name: _brief(row[name]) for name in ("id", "flags", "midi_path", *_SCORES)}
            rolls.append(
                facts | links([row["number"]])[0]._asdict() | {"stretches": doubtful_stretches(performance, row)}
            )
    return rolls
