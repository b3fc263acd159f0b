"""Name each manifest row, and decide what is left to do. Nothing here writes, or imports Beam or torch."""

import os
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

from formats.audio.excerpt import WHOLE
from formats.corpus.records import PERMANENT_REASONS, Record, Verdict
from formats.digests import text_digest
from formats.errors import UsageError
from formats.manifest.ids import assign_ids, safe_name
from formats.manifest.rows import Row
from formats.manifest.sources import is_local, is_web, is_youtube, stem_of
from transforms.fetch.fetcher import has_changed
from transforms.storage.record_store import RecordStore, Snapshot
from transforms.work.task import Task

OUTSIDE_RANGE = Verdict("skipped", "outside_range", "outside --begin_index and --end_index")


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
class Planner:
    store: RecordStore
    snapshot: Snapshot
    stamp: str | None = None
    """Records with another stamp are redone."""
    limits: list[float] = field(default_factory=list)
    retry_failed: bool = False
    kept_audio: Mapping[str, str] = field(default_factory=dict)

    def plan(self, rows: Sequence[Row], wanted: range) -> list[Entry]:
        records = self.snapshot.by_key()
        entries = _named(rows, wanted, {key: record.id for key, record in records.items()})
        live = [entry for entry in entries if not entry.row.verdict]
        standing: dict[str, Entry] = {}
        # A row that already has a record stands for its source, so that reordering causes no work.
        for entry in sorted(live, key=lambda entry: (not _matches(records.get(entry.key), entry), not entry.in_range)):
            first = standing.setdefault(entry.identity, entry)
            if first is not entry:
                entry.repeats = first
                first.in_range |= entry.in_range
        for entry in standing.values():
            if entry.in_range:
                self._decide(entry, records.get(entry.key))
        return entries

    def _decide(self, entry: Entry, record: Record | None) -> None:
        row = entry.row
        kept_name = _kept_name(row) if is_web(row.source.location) else ""
        location = self._kept_copy(row, kept_name) or row.source.location
        if record and self._stands(record, entry, location):
            entry.state = "done" if record.status == "done" else "skipped"
        else:
            entry.state = "todo"
            entry.task = Task(
                entry.id,
                entry.key,
                entry.identity,
                row.source.shown,
                location,
                row.excerpt,
                kept_name,
                is_redo=bool(record),
            )

    def _stands(self, record: Record, entry: Entry, location: str) -> bool:
        if not _matches(record, entry) or self.stamp not in (None, record.stamp):
            return False
        if is_local(location) and (record.input or record.status == "failed") and has_changed(location, record.input):
            return False
        if record.status == "done":
            return not any(self.store.faults(record, self.snapshot, check_hashes=not self.store.folder.is_remote))
        is_moot = record.reason in ("too_long", "too_large") and record.limits != self.limits
        is_now_kept = (
            location != entry.row.source.location and not record.input and not is_local(entry.row.source.location)
        )
        return record.reason in PERMANENT_REASONS and not (self.retry_failed or is_moot or is_now_kept)

    def _kept_copy(self, row: Row, kept_name: str) -> str | None:
        source = row.source
        if not self.kept_audio or (is_local(source.location) and os.path.exists(source.location)):
            return None
        if kept_name:
            names = [kept_name, row.audio_name, row.name, source.stem if is_youtube(source.location) else ""]
        else:
            # A path from another machine: look for its longest ending, as in 2018/piece for /data/2018/piece.wav.
            parts = [*source.shown.split("/")[:-1], stem_of(source.shown)]
            names = ["/".join(parts[start:]) for start in range(len(parts))] if is_local(source.location) else []
        return next(filter(None, (self.kept_audio.get(unicodedata.normalize("NFC", name)) for name in names)), None)


def _matches(record: Record | None, entry: Entry) -> bool:
    return record is not None and record.identity == entry.identity


def _kept_name(row: Row) -> str:
    """It follows from the source, so a row whose URL changes never picks up the old audio."""
    source = row.source
    if is_youtube(source.location):
        return safe_name(row.audio_name) if source.stem in row.audio_name else source.stem
    return f"{safe_name(source.stem)}-{text_digest(source.canonical)[:10]}"


def _named(rows: Sequence[Row], wanted: range, settled: Mapping[str, str]) -> list[Entry]:
    entries = []
    for index, row in enumerate(rows):
        identity = text_digest(f"{row.source.canonical}\n{row.excerpt.label}")
        entries.append(Entry(row, text_digest(f"id\n{row.name}") if row.name else identity, identity, index in wanted))
    names: dict[str, str] = {}
    owners: dict[str, Entry] = {}
    seen: Counter[str] = Counter()
    for entry in sorted(entries, key=lambda entry: bool(entry.row.verdict)):
        row, owner = entry.row, owners.setdefault(entry.key, entry)
        name = row.name or (row.source.stem if row.excerpt == WHOLE else row.source.stem + row.excerpt.label)
        seen[entry.key] += 1
        if owner is not entry:
            if owner.identity != entry.identity and not row.verdict:
                raise UsageError(
                    f"Lines {owner.row.line} and {row.line} give the id {row.name!r} to different recordings. "
                    "Change one."
                )
            name, entry.key = f"{name}-repeat{seen[entry.key]}", text_digest(f"{entry.key}\n{seen[entry.key]}")
        names[entry.key] = name
    ids = assign_ids(names, settled)
    for entry in entries:
        entry.id = ids[entry.key]
    return entries
