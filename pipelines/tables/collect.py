"""From the plan and the records to `metadata.parquet`: one row for each manifest row, whatever became of it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from formats.corpus.info import CorpusInfo
from formats.corpus.metadata import MEASURES_SCHEMA, SCHEMA, composers, user_columns
from formats.corpus.records import Verdict
from formats.performance import Array
from formats.table.reading import Table, column_key
from model.quality.calibration import Calibration
from pipelines.corpus.naming import each_of, in_pieces, numbers_of, places_in
from pipelines.corpus.plan import OUTSIDE_RANGE, Plan
from pipelines.index.duplicate_search import find_originals
from pipelines.index.record_index import RecordIndex
from pipelines.tables.quality_flags import estimated_f1_column, flags_column
from pipelines.tables.splits import assign_splits, drawn_split
from transforms.work.options import FlagThresholds

_NOT_FINISHED = Verdict("failed", "not_finished", "the run ended without a result; run it again")
_ROWS_PER_PIECE = 8192


@dataclass(frozen=True)
class MetadataRules:
    info: CorpusInfo
    thresholds: FlagThresholds
    calibration: Calibration | None
    splits_by_composer: bool

    def pieces(self, plan: Plan, manifest: Table, index: RecordIndex) -> Iterator[pa.Table]:
        """The table, some thousands of rows at a time."""
        places, has_midi, durations = self._match(plan, index)
        is_repeat = plan.standing != np.arange(len(plan))
        originals = _originals(plan, np.flatnonzero(has_midi & ~is_repeat), places, durations, index)
        splits = self._splits(plan, manifest, originals[plan.standing], has_midi)
        own = {"id": plan.table["id"], "source": plan.table["shown"], "split": splits}
        theirs = user_columns(SCHEMA.names, manifest.data, own.__getitem__)
        records = index.table([*Verdict._fields, *MEASURES_SCHEMA.names])
        ids, points_to = plan.table["id"].combine_chunks(), np.where(is_repeat, plan.standing, originals)
        for start in range(0, max(1, len(plan)), _ROWS_PER_PIECE):
            rows = np.arange(start, min(start + _ROWS_PER_PIECE, len(plan)))
            found = records.take(pa.array(places[rows], mask=(places[rows] < 0) | is_repeat[rows]))
            standing_ids = ids.take(pa.array(plan.standing[rows], mask=~has_midi[rows]))
            columns = {name: column.slice(start, len(rows)) for name, column in own.items()}
            columns |= {name: found[name] for name in MEASURES_SCHEMA.names} | {
                "midi_path": pc.binary_join_element_wise("midi/", standing_ids, ".mid", ""),
                "model": pc.if_else(pa.array(has_midi[rows]), self.info.model, pa.scalar(None, pa.string())),
                "duplicate_of": ids.take(pa.array(points_to[rows], mask=points_to[rows] == rows)),
            }
            columns |= _verdicts(
                plan.table.slice(start, len(rows)), found, columns["duplicate_of"], is_repeat[rows], plan.in_range[rows]
            )
            is_done = has_midi[rows] & ~is_repeat[rows]
            columns["estimated_f1"] = estimated_f1_column(found, self.calibration, self.thresholds, is_done)
            columns |= {field.name: pa.nulls(len(rows), field.type) for field in SCHEMA if field.name not in columns}
            columns["flags"] = flags_column(pa.table(columns), self.thresholds, is_done)
            table = pa.table([columns[name] for name in SCHEMA.names], schema=SCHEMA)
            for name, column in theirs.items():
                table = table.append_column(name, column.slice(start, len(rows)))
            yield table

    def _match(self, plan: Plan, index: RecordIndex) -> tuple[Array, Array, Array]:
        """Where each row's current record is in the index or -1, whether it is done, and each record's duration."""
        keys, identities, is_current, is_done, durations = [np.zeros(0, np.uint64)], [], [], [], []
        for piece in index.scan(["key", "identity", "stamp", "status", "is_whole", "duration_s"]):
            keys.append(numbers_of(piece["key"]))
            identities.append(numbers_of(piece["identity"]))
            is_current.append(pc.and_(pc.equal(piece["stamp"], self.info.stamp), piece["is_whole"]).to_numpy())
            is_done.append(pc.equal(piece["status"], "done").to_numpy())
            durations.append(piece["duration_s"].to_numpy())
        places = places_in(numbers_of(plan.table["key"]), np.concatenate(keys))[plan.standing]
        # Each array ends with what stands for no record.
        is_same = np.concatenate([*identities, np.zeros(1, np.uint64)])[places] == numbers_of(plan.table["identity"])
        is_open = plan.table["status"].is_null().to_numpy()
        places = np.where(is_same & is_open & np.concatenate([*is_current, [False]])[places], places, -1)
        return places, np.concatenate([*is_done, [False]])[places], np.concatenate([*durations, []])

    def _splits(self, plan: Plan, manifest: Table, roots: Array, has_midi: Array) -> pa.ChunkedArray:
        """`roots` holds the row of each row's performance. Few rows are tied to others, and only those are grouped."""
        names = composers(manifest) if self.splits_by_composer else None
        is_tied = np.bincount(roots, minlength=len(plan))[roots] > 1
        tied, ids = np.flatnonzero(is_tied | np.array(names or False, bool)).tolist(), plan.table["id"]
        column = next((name for name in manifest.data.column_names if column_key(name) == "split"), None)
        labels = [[f"id {name}"] for name in each_of(ids.take(roots[tied]))]
        for row, own in zip(tied, labels, strict=True):
            own[:0] = [f"composer {names[row].casefold()}"] if names and names[row] else []
        given = (
            Table(manifest.data.select([column] if column else []).take(np.array(tied, int)), tied).cells(column)
            if column
            else [""] * len(tied)
        )
        grouped = dict(zip(tied, assign_splits(labels, list(given)), strict=True))
        splits = (
            own or ((grouped.get(row) or drawn_split(f"id {name}")) if is_finished else None)
            for row, (name, own, is_finished) in enumerate(
                zip(each_of(ids), manifest.cells(column), has_midi, strict=True)
            )
        )
        return pa.chunked_array([pa.array(piece, pa.string()) for piece in in_pieces(splits)], pa.string())


def _originals(plan: Plan, done: Array, places: Array, durations: Array, index: RecordIndex) -> Array:
    """For each row, the row of the longest recording of its performance."""
    order = pa.table({"length": np.rint(durations[places[done]]), "id": plan.table["id"].take(done)})
    ranked = done[pc.sort_indices(order, [("length", "descending"), ("id", "ascending")]).to_numpy()]
    ranks = np.full(len(durations), -1)
    ranks[places[ranked]] = np.arange(len(ranked))

    def fingerprints() -> Iterator[tuple[Array, list[bytes]]]:
        start = 0
        for piece in index.scan(["landmarks"]):
            own, start = ranks[start : start + len(piece)], start + len(piece)
            yield own[own >= 0], piece["landmarks"].filter(own >= 0).to_pylist()

    originals = np.arange(len(plan))
    originals[ranked] = ranked[find_originals(fingerprints(), len(ranked))]
    return originals


def _verdicts(
    rows: pa.Table, found: pa.Table, standing_ids: pa.Array, is_repeat: Array, in_range: Array
) -> dict[str, pa.Array]:
    """The manifest's own verdict, else a repeat's, else the record's, else that there is none."""
    repeated = "skipped", "repeated_source", pc.binary_join_element_wise("the same source as ", standing_ids, "")
    columns = {}
    for name, for_repeat, unfinished, outside in zip(
        Verdict._fields, repeated, _NOT_FINISHED, OUTSIDE_RANGE, strict=True
    ):
        other = pc.coalesce(found[name], pc.if_else(pa.array(in_range), unfinished, outside))
        column = pc.coalesce(rows[name], pc.if_else(pa.array(is_repeat), for_repeat, other))
        columns[name] = pc.if_else(pc.equal(column, ""), pa.scalar(None, pa.string()), column)
    return columns
