"""Read a corpus or an export, flat or sharded, on disk or in a bucket. Nothing is written."""

import bisect
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from formats.corpus.audio_table import AUDIO_TABLE, AudioPlace, audio_places
from formats.corpus.event_tables import NOTE_SCHEMA, PEDAL_SCHEMA, events_path, performance_from_tables
from formats.corpus.info import CorpusInfo
from formats.corpus.metadata import SCHEMA
from formats.corpus.selection import select
from formats.errors import UsageError, suggestion
from formats.performance import Performance
from pipelines.corpus.open_corpus import metadata_pieces, open_corpus, read_metadata
from transforms.storage.buckets import CloudFlags
from transforms.storage.folder import Folder

_EVENT_SCHEMAS = {"notes": NOTE_SCHEMA, "pedals": PEDAL_SCHEMA}
_COUNT_COLUMNS = {"notes": "note_count", "pedals": "pedal_count"}
_READ_THREADS = 8
_MAX_IDS_FOR_SUGGESTION = 20_000


class UnknownId(UsageError, KeyError):
    """The metadata has no row with this id."""

    def __str__(self) -> str:
        return str(self.args[0])


@dataclass(frozen=True)
class CorpusReader:
    """A read-only view of a corpus. Methods raise `UsageError` for bad input and for missing or damaged files."""

    folder: Folder
    info: CorpusInfo

    @classmethod
    def open(cls, location: str, cloud_flags: CloudFlags = ()) -> "CorpusReader":
        """Open a local folder, or a `gs://` or `s3://` prefix with Beam's flags for credentials and endpoints."""
        return cls(*open_corpus(location, cloud_flags))

    def metadata(self) -> pa.Table:
        """Return every metadata row. Columns that an older release did not write are null."""
        return _with_all_columns(read_metadata(self.folder))

    def batches(self) -> Iterator[pa.Table]:
        """Yield the rows of `metadata()` a few thousand at a time."""
        return map(_with_all_columns, metadata_pieces(self.folder))

    def rows_where(self, condition: str = "true") -> pa.Table:
        """Return the finished rows that meet a DuckDB condition, in the metadata's order."""
        return pa.concat_tables([select(batch, condition) for batch in self.batches()] or [self.metadata()])

    def rows_with_ids(self, ids: Iterable[str]) -> pa.Table:
        """Return the rows with these ids, whatever their status, in the order given and without repeats.

        Raises `UnknownId` if the corpus lacks one.
        """
        wanted = list(dict.fromkeys(ids))
        # An id that is not valid Unicode, as a command line may give, is in no corpus.
        values = pa.array([name.encode(errors="replace") for name in wanted], pa.string())
        matches = [batch.filter(pc.is_in(batch["id"], values)) for batch in self.batches()]
        rows = pa.concat_tables(matches or [self.metadata()])
        positions = pc.index_in(values, rows["id"])
        if positions.null_count:
            missing = wanted[positions.to_pylist().index(None)]
            raise UnknownId(f"{self.folder.root} has no row with the id {missing!r}.{self._nearest_id(missing)}")
        return rows.take(positions)

    def notes(self, rows: pa.Table) -> pa.Table:
        """Return the notes of the finished `rows`: `id`, `onset` and `offset` in seconds, `pitch`, `velocity` and
        `confidence`. Each recording's notes are together, in order of onset.
        """
        return self._events("notes", rows)

    def pedals(self, rows: pa.Table) -> pa.Table:
        """Return the pedal presses of the finished `rows`: `id`, `onset` and `offset` in seconds, and `confidence`."""
        return self._events("pedals", rows)

    def performance(self, recording_id: str) -> Performance:
        """Return one recording's transcription. Raises `UnknownId`, or `UsageError` if the row is not finished."""
        rows = self.rows_with_ids([recording_id])
        status, reason, detail = (rows[name][0].as_py() for name in ("status", "reason", "detail"))
        if status != "done":
            cause = f"{reason}: {detail}" if detail else reason
            raise UsageError(f"The row {recording_id!r} has no transcription. Its status is {status} ({cause}).")
        return self.performances(rows)[recording_id]

    def performances(self, rows: pa.Table) -> dict[str, Performance]:
        """Return the transcriptions of the finished `rows`, by id. A shard is read once for all its rows."""
        notes, pedals = self.notes(rows), self.pedals(rows)
        return {
            name: performance_from_tables(*(table.filter(pc.equal(table["id"], name)) for table in (notes, pedals)))
            for name in _finished(rows)["id"].to_pylist()
        }

    def audio_places(self, ids: Iterable[str]) -> dict[str, AudioPlace]:
        """Return where each recording's audio was when it was transcribed: path or URL, excerpt and track.

        Unfinished rows are left out. So are all rows of an export, which does not record this.
        """
        wanted = set(ids)
        data = self.folder.read_if_there(AUDIO_TABLE)
        try:
            return {name: place for name, place in audio_places(data) if name in wanted} if data else {}
        except (OSError, pa.ArrowException) as error:
            raise self._damaged(AUDIO_TABLE) from error

    def _events(self, kind: str, rows: pa.Table) -> pa.Table:
        ids_by_file: dict[str, list[str]] = defaultdict(list)
        for row in _finished(rows).select(["id", "midi_path", _COUNT_COLUMNS[kind]]).to_pylist():
            if row[_COUNT_COLUMNS[kind]] != 0:
                ids_by_file[events_path(row["midi_path"], kind)].append(row["id"])
        with ThreadPoolExecutor(_READ_THREADS if self.folder.is_remote else 1) as pool:
            tables = list(pool.map(self._read_events, ids_by_file, ids_by_file.values()))
        return pa.concat_tables(tables or [_EVENT_SCHEMAS[kind].empty_table()], promote_options="default")

    def _read_events(self, path: str, ids: Sequence[str]) -> pa.Table:
        try:
            with self.folder.reading(path) as file:
                parquet = pq.ParquetFile(file)
                table = parquet.read_row_groups(_row_groups_holding(parquet.metadata, sorted(ids)), use_threads=False)
        except (OSError, pa.ArrowException) as error:
            raise self._damaged(path) from error
        table = table.filter(pc.is_in(table["id"], pa.array(ids, pa.string())))
        if len(pc.unique(table["id"])) < len(ids):
            raise self._damaged(path)
        return table

    def _damaged(self, path: str) -> UsageError:
        return UsageError(
            f"{self.folder.path(path)} is missing or damaged. See `piano-corpus verify {self.folder.root}`."
        )

    def _nearest_id(self, wanted: str) -> str:
        known: list[str] = []
        for batch in metadata_pieces(self.folder, ["id"]):
            known += batch["id"].to_pylist()
            if len(known) > _MAX_IDS_FOR_SUGGESTION:
                return ""
        return suggestion(wanted, known)


def _finished(rows: pa.Table) -> pa.Table:
    return rows.filter(pc.equal(rows["status"], "done"))


def _with_all_columns(table: pa.Table) -> pa.Table:
    for field in SCHEMA:
        if field.name not in table.column_names:
            table = table.append_column(field, pa.nulls(len(table), field.type))
    return table


def _row_groups_holding(metadata: pq.FileMetaData, sorted_ids: Sequence[str]) -> list[int]:
    """Shards are sorted by id, so each group's range of ids rules out most of a shard."""
    groups = []
    for group in range(metadata.num_row_groups):
        bounds = metadata.row_group(group).column(0).statistics
        if (
            not bounds
            or not bounds.has_min_max
            or bisect.bisect_left(sorted_ids, bounds.min) < bisect.bisect_right(sorted_ids, bounds.max)
        ):
            groups.append(group)
    return groups
