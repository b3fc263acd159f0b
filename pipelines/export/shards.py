"""Notes and pedals as sorted Parquet shards, and MIDI as WebDataset shards, by split."""

import contextlib
import io
import json
import re
import tarfile
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from formats.corpus.event_tables import midi_path
from formats.digests import text_digest
from pipelines.export.source import ExportSource
from transforms.storage.folder import Folder

# What a note takes in Parquet, and a recording in a tar before its notes.
_NOTE_BYTES, _RECORDING_BYTES = 20, 3000
_ROWS_PER_GROUP = 1 << 17
_KINDS = ("notes", "pedals")


@dataclass(frozen=True)
class Shard:
    """The same recordings are in its three files."""

    split: str
    number: int
    ids: pa.ChunkedArray

    def path(self, kind: str) -> str:
        return f"{kind}/{self.split}-{self.number:05d}.{'tar' if kind == 'midi' else 'parquet'}"

    @property
    def paths(self) -> list[str]:
        return [self.path(kind) for kind in (*_KINDS, "midi")]


def split_name(split: str) -> str:
    """Hugging Face takes only letters, digits and underscores, and keeps `all` for itself."""
    is_fit = re.fullmatch(r"[a-z0-9_]{1,40}", split) and split != "all"
    return split if is_fit else f"{re.sub(r'[^A-Za-z0-9]+', '_', split)[:40]}_{text_digest(split)[:6]}".lstrip("_")


def member_name(recording_id: str, suffix: str) -> str:
    """WebDataset ends a sample's key at its first dot."""
    return f"{recording_id.replace('%', '%25').replace('.', '%2E')}.{suffix}"


def plan_shards(rows: pa.Table, shard_mb: float) -> Iterator[Shard]:
    """`rows` has `id`, `split` and `note_count`. The plan follows from them alone, so a resumed export has the same."""
    for split in sorted(pc.unique(rows["split"]).to_pylist()):
        own = rows.filter(pc.equal(rows["split"], split)).sort_by("id")
        sizes = own["note_count"].to_numpy() * _NOTE_BYTES + _RECORDING_BYTES
        _, starts, counts = np.unique(
            (np.cumsum(sizes) - sizes) // (shard_mb * 1e6), return_index=True, return_counts=True
        )
        for number, (start, count) in enumerate(zip(starts, counts, strict=True)):
            yield Shard(split_name(split), number, own["id"].slice(start, count))


def write_shard(shard: Shard, source: ExportSource, target: Folder) -> Iterator[None]:
    """Yields after each recording."""
    with contextlib.ExitStack() as stack:
        *files, midi_file = (stack.enter_context(target.writing(path)) for path in shard.paths)
        archive = stack.enter_context(tarfile.open(fileobj=midi_file, mode="w"))
        writers = [stack.enter_context(contextlib.closing(_TableWriter(file))) for file in files]
        for record, own in source.recordings(shard.ids.to_pylist()):
            for kind, writer in zip(_KINDS, writers, strict=True):
                events = pq.ParquetFile(pa.BufferReader(own[f"{kind}/{record.id}.parquet"])).read(use_threads=False)
                writer.add(events.set_column(0, "id", pa.repeat(record.id, len(events))))
            for suffix, data in (("mid", own[midi_path(record.id)]), ("json", json.dumps({"id": record.id}).encode())):
                member = tarfile.TarInfo(member_name(record.id, suffix))
                member.size = len(data)
                archive.addfile(member, io.BytesIO(data))
            yield


class _TableWriter:
    """Gathers many recordings into each row group."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._rows = file, 0
        self._pending: list[pa.Table] = []
        self._writer: pq.ParquetWriter | None = None

    def add(self, table: pa.Table) -> None:
        sorting = [pq.SortingColumn(0), pq.SortingColumn(1)]
        self._writer = self._writer or pq.ParquetWriter(self._file, table.schema, sorting_columns=sorting)
        self._pending.append(table)
        self._rows += len(table) + 32  # Even an empty table takes memory.
        if self._rows >= _ROWS_PER_GROUP:
            self._flush()

    def close(self) -> None:
        if self._writer:
            self._flush()
            self._writer.close()

    def _flush(self) -> None:
        if self._writer and any(map(len, self._pending)):
            self._writer.write_table(pa.concat_tables(self._pending))
        self._pending, self._rows = [], 0
