"""From the plan and the records to `metadata.parquet`: one row for each manifest row, whatever became of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from formats.corpus.event_tables import midi_path
from formats.corpus.info import CorpusInfo
from formats.corpus.metadata import composers, metadata_table
from formats.corpus.records import Record, Verdict
from formats.manifest.rows import Manifest
from model.quality.calibration import Calibration
from model.quality.duplicates import Recording, find_duplicates
from pipelines.corpus.plan import OUTSIDE_RANGE, Entry
from pipelines.corpus.quality_flags import flags_of
from pipelines.corpus.splits import assign_splits
from transforms.work.options import FlagThresholds

_NOT_FINISHED = Verdict("failed", "not_finished", "the run ended without a result; run it again")


@dataclass(frozen=True)
class Collector:
    manifest: Manifest
    entries: Sequence[Entry]
    info: CorpusInfo
    thresholds: FlagThresholds
    calibration: Calibration | None
    splits_by_composer: bool

    def metadata(self, records: Mapping[str, Record]) -> pa.Table:
        """`records` is by key, and holds only those whose files are in place."""
        stamp = self.info.stamp
        current = {key: record for key, record in records.items() if record.stamp == stamp}
        rows = [self._row(entry, current) for entry in self.entries]
        done = [row for row in rows if row["status"] == "done"]
        originals = find_duplicates([Recording(row["id"], row["duration_s"], row.pop("landmarks")) for row in done])
        for row in done:
            row["duplicate_of"] = originals.get(row["id"])
            row["estimated_f1"] = self.calibration.estimate(row) if self.calibration else None
            row["flags"] = flags_of(row, self.thresholds)
        self._add_splits(rows, originals)
        return metadata_table(rows, self.manifest.table)

    def _row(self, entry: Entry, records: Mapping[str, Record]) -> dict[str, Any]:
        row: dict[str, Any] = {"id": entry.id, "source": entry.row.source.shown, "flags": []}
        standing = entry.repeats or entry
        record = records.get(standing.key)
        if record and record.identity != entry.identity:
            record = None
        if entry.row.verdict:
            verdict = entry.row.verdict
        elif entry.repeats:
            verdict = Verdict("skipped", "repeated_source", f"the same source as {standing.id}")
            row["duplicate_of"] = standing.id
        elif record:
            verdict = Verdict(record.status, record.reason, record.detail)
            row |= record.measures
        else:
            verdict = _NOT_FINISHED if entry.in_range else OUTSIDE_RANGE
        if record and record.status == "done" and not entry.row.verdict:
            row |= {"midi_path": midi_path(record.id), "model": self.info.model}
        return row | {name: value or None for name, value in verdict._asdict().items()}

    def _add_splits(self, rows: list[dict[str, Any]], originals: Mapping[str, str]) -> None:
        names = composers(self.manifest.table) if self.splits_by_composer else [""] * len(rows)
        labels = []
        for row, composer in zip(rows, names, strict=True):
            recording = row.get("duplicate_of") or row["id"]
            labels.append(
                [f"composer {composer.casefold()}"] * bool(composer) + [f"id {originals.get(recording, recording)}"]
            )
        given = self.manifest.table.first_text("split")
        for row, own, split in zip(rows, given, assign_splits(labels, given), strict=True):
            row["split"] = split if row.get("midi_path") else own or None
