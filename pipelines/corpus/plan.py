"""Decide what is left to do for each manifest row. Nothing here writes, or imports Beam or torch."""

import itertools
import json
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from formats.audio.excerpt import Excerpt
from formats.corpus.records import PERMANENT_REASONS, Record, Verdict
from formats.manifest.rows import Row
from formats.manifest.sources import Source, is_local, is_web
from formats.performance import Array
from pipelines.corpus.kept_audio import KeptAudio, kept_name
from pipelines.corpus.naming import (
    ROWS_AT_ONCE,
    firsts_of,
    numbers_of,
    places_in,
    rows_table,
    unpacked,
    with_distinct_keys,
    with_ids,
)
from pipelines.index.record_index import RecordIndex
from transforms.fetch.fetcher import has_changed
from transforms.fetch.ytdlp_errors import UNCERTAIN_REASONS, reason_today
from transforms.work.task import Task

OUTSIDE_RANGE = Verdict("skipped", "outside_range", "outside --begin_index and --end_index")
STATES: tuple[Literal["skipped", "todo", "done"], ...] = ("skipped", "todo", "done")

_RECORD_COLUMNS = ("id", "identity", "stamp", "status", "reason", "detail", "is_whole", "for_planning")


@dataclass(slots=True)
class Entry:
    """A manifest row in a corpus."""

    row: Row
    key: str
    identity: str
    in_range: bool
    id: str = ""
    state: Literal["todo", "done", "skipped"] = "skipped"
    repeats: "Entry | None" = None
    """The row that stands for this one, where both have the same source."""
    task: Task | None = None


@dataclass(frozen=True)
class Plan:
    """The entries as columns. Each array has an item for each manifest row."""

    table: pa.Table
    in_range: Array
    standing: Array
    """The row that stands for it: itself, unless it repeats another's source."""
    states: Array
    """Indices into `STATES`."""
    tasks: dict[int, Task]
    """By row, in the order to work in."""

    def __len__(self) -> int:
        return len(self.table)

    def rows_at(self, numbers: Sequence[int]) -> list[Row]:
        """`numbers` are in order. Taking from a slice spares Arrow joining the whole table's pieces."""
        rows: list[Row] = []
        for step, own in itertools.groupby(numbers, lambda number: number // ROWS_AT_ONCE):
            start = step * ROWS_AT_ONCE
            rows += map(
                _row, _dictionaries(self.table.slice(start, ROWS_AT_ONCE).take([number - start for number in own]))
            )
        return rows

    @property
    def excerpt_count(self) -> int:
        return int(
            np.count_nonzero((self.table["start_s"].to_numpy() > 0) | np.isfinite(self.table["end_s"].to_numpy()))
        )

    def entries(self) -> list[Entry]:
        entries = [
            Entry(
                _row(cells),
                cells["key"],
                cells["identity"],
                bool(in_range),
                cells["id"],
                STATES[state],
                task=self.tasks.get(index),
            )
            for index, (cells, in_range, state) in enumerate(
                zip(_dictionaries(self.table), self.in_range, self.states, strict=True)
            )
        ]
        for entry, standing in zip(entries, self.standing, strict=True):
            entry.repeats = None if entries[standing] is entry else entries[standing]
        return entries

    @classmethod
    def of(cls, entries: Sequence[Entry]) -> "Plan":
        table, places = (
            rows_table(entry.row for entry in entries),
            {id(entry): row for row, entry in enumerate(entries)},
        )
        for name in ("key", "identity", "id"):
            table = table.set_column(
                table.column_names.index(name), name, pa.array([getattr(entry, name) for entry in entries], pa.string())
            )
        return cls(
            table,
            np.array([entry.in_range for entry in entries], bool),
            np.array([places[id(entry.repeats or entry)] for entry in entries], int),
            np.array([STATES.index(entry.state) for entry in entries], int),
            {row: entry.task for row, entry in enumerate(entries) if entry.task},
        )


@dataclass(frozen=True)
class PlanRules:
    stamp: str | None = None
    """Records with another stamp are redone."""
    limits: list[float] = field(default_factory=list)
    retry_failed: bool = False
    kept_audio: KeptAudio = field(default_factory=KeptAudio)

    def plan(self, rows: Iterable[Row], wanted: range, index: RecordIndex) -> Plan:
        table = with_distinct_keys(rows_table(rows))
        places = places_in(numbers_of(table["key"]), numbers_of(index.table(["key"])["key"]))
        records, numbers = index.table(_RECORD_COLUMNS), np.arange(len(table))
        table, identities = with_ids(table, places, records["id"]), numbers_of(table["identity"])
        has_record = places >= 0
        places[np.append(numbers_of(records["identity"]), np.uint64(0))[places] != identities] = -1
        in_range, live = (
            (numbers >= wanted.start) & (numbers < wanted.stop),
            np.flatnonzero(table["status"].is_null().to_numpy()),
        )
        # A row that already has a record stands for its source, so that reordering causes no work.
        standing = numbers.copy()
        standing[live] = live[firsts_of(identities[live], places[live] < 0, ~in_range[live])]
        in_range[standing[in_range]] = True
        is_wanted = in_range & (standing == numbers) & table["status"].is_null().to_numpy()
        states, tasks, blocks, last = np.zeros(len(table), np.int8), {}, _blocked_streaks(records), set()
        for start in range(0, len(table), ROWS_AT_ONCE):
            piece = start + np.flatnonzero(is_wanted[start : start + ROWS_AT_ONCE])
            own = records.take(pa.array(places[piece], mask=places[piece] < 0))
            cells = table.slice(start, ROWS_AT_ONCE).take(piece - start)
            for number, row, known in zip(piece.tolist(), _dictionaries(cells), _dictionaries(own), strict=True):
                record = _record(known) if known["id"] is not None else None
                state, task = self._decide(row, record, known["is_whole"], blocks)
                states[number] = STATES.index(state)
                if task:
                    tasks[number] = replace(task, is_redo=bool(has_record[number]))
                    if record and record.measures.get("streak") in blocks:
                        last.add(number)
        return Plan(table, in_range, standing, states, _in_working_order(tasks, last))

    def _decide(
        self, cells: dict[str, Any], record: Record | None, is_whole: bool, blocks: set[str]
    ) -> tuple[Any, Task | None]:
        row = _row(cells)
        location = self.kept_audio.copy_of(row) or row.source.location
        earlier_reason = ""
        if record and self.stamp in (None, record.stamp):
            if record.status == "failed" and is_web(location) and not record.measures.get("is_confirmed"):
                record.reason = (
                    "blocked" if record.measures.get("streak") in blocks else reason_today(record.reason, record.detail)
                )
                earlier_reason = record.reason if record.reason in UNCERTAIN_REASONS else ""
            elif record.measures.get("is_confirmed"):
                earlier_reason = record.reason
            is_in_doubt = earlier_reason and not record.measures.get("is_confirmed")
            if not is_in_doubt and self._stands(record, row, location, is_whole):
                return "done" if record.status == "done" else "skipped", None
        return "todo", Task(
            cells["id"],
            cells["key"],
            cells["identity"],
            row.source.shown,
            location,
            row.excerpt,
            kept_name(row) if is_web(row.source.location) else "",
            track=row.track,
            stated_length_s=row.stated_length_s,
            earlier_reason=earlier_reason,
        )

    def _stands(self, record: Record, row: Row, location: str, is_whole: bool) -> bool:
        if is_local(location) and (record.input or record.status == "failed") and has_changed(location, record.input):
            return False
        if record.status == "done":
            return is_whole and not record.took_another_track(row.track)
        is_moot = record.reason in ("too_long", "too_large") and record.limits != self.limits
        is_now_kept = location != row.source.location and not record.input and not is_local(row.source.location)
        return record.reason in PERMANENT_REASONS and not (self.retry_failed or is_moot or is_now_kept)


def _dictionaries(table: pa.Table) -> Iterator[dict[str, Any]]:
    """Through NumPy where there is text, which is many times as fast as Arrow's own conversion."""
    names = table.column_names
    columns = [
        column.to_numpy().tolist()
        if pa.types.is_string(column.type) or pa.types.is_binary(column.type) or not column.null_count
        else column.to_pylist()
        for column in table.columns
    ]
    return (dict(zip(names, cells, strict=True)) for cells in zip(*columns, strict=True))


def _row(cells: dict[str, Any]) -> Row:
    shown, canonical = cells["shown"], cells["canonical"]
    return Row(
        cells["line"],
        Source(shown, unpacked(cells["location"]), shown if canonical is None else unpacked(canonical), cells["stem"]),
        cells["name"],
        cells["audio_name"],
        Excerpt(cells["start_s"], cells["end_s"]),
        Verdict(cells["status"], cells["reason"], cells["detail"]) if cells["status"] else None,
        cells["track"],
        cells["stated_length_s"],
        cells["shares_file"],
    )


def _record(cells: dict[str, Any]) -> Record:
    """As much of one as planning needs."""
    limits, state, measures = json.loads(cells["for_planning"])
    verdict = cells["status"], cells["reason"], cells["detail"]
    return Record(cells["id"], "", cells["identity"], cells["stamp"], "", *verdict, limits, state, measures=measures)


def _blocked_streaks(records: pa.Table) -> set[str]:
    """The runs of "unavailable" that grew long enough to be blocks. Their first rows do not say so."""
    blocked = records["for_planning"].filter(pc.equal(records["reason"], "blocked"))
    return {json.loads(text)[2].get("streak") for text in blocked.to_pylist()} - {None}


def _in_working_order(tasks: dict[int, Task], last: set[int]) -> dict[int, Task]:
    """What looked like a block may be a dead channel, which must not keep the rows after it from their turn."""
    sharers = Counter(task.location for task in tasks.values() if not is_local(task.location))
    return {
        row: replace(task, sharers=sharers[task.location]) if sharers[task.location] > 1 else task
        for row, task in sorted(tasks.items(), key=lambda item: item[0] in last)
    }
