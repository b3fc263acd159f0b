"""Parquet columns that hold whole files, such as Hugging Face's structs of `bytes` and `path`."""

import bisect
import functools
import itertools
import re
import tempfile
import threading
from collections.abc import Iterator
from typing import IO, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from formats.errors import RecordingError
from formats.performance import Array

# A binary column whose cells are shorter than this on average holds text or digests, not files.
_SMALLEST_FILE_BYTES = 2048
# Several files to a row, or decoded samples with no file.
_NESTED_CONTENT = re.compile(r"\.(bytes|array)(\.list\.\w+)*$")
_BUFFER_BYTES = 1 << 20
_CACHED_ROW_GROUPS = 2


class BlobColumn(NamedTuple):
    """The dotted names of the Parquet leaves with each file's content and path. Either may be None."""

    content: str | None
    path: str | None


def open_parquet(file: IO[bytes]) -> pq.ParquetFile:
    """Open a seekable Parquet file so that it is read a page at a time, not a column chunk at a time."""
    return pq.ParquetFile(file, buffer_size=_BUFFER_BYTES, pre_buffer=False)


def blob_columns(parquet: pq.ParquetFile) -> dict[str, BlobColumn]:
    """The columns that hold files or point to them, by name. Only the footer is read."""
    found = {}
    leaves = [parquet.schema.column(number).path for number in range(parquet.metadata.num_columns)]
    for field in parquet.schema_arrow:
        children = {child.name: child.type for child in field.type} if pa.types.is_struct(field.type) else {}
        content = f"{field.name}.bytes" if _is_binary(children.get("bytes")) else None
        path = f"{field.name}.path" if "path" in children else None
        if content or (path and (len(children) == 1 or {"bytes", "array"} & set(children))):
            found[field.name] = BlobColumn(content, path)
        elif any(leaf.startswith(f"{field.name}.") and _NESTED_CONTENT.search(leaf) for leaf in leaves):
            found[field.name] = BlobColumn(None, None)
        elif _is_binary(field.type):
            size = sum(chunk.total_uncompressed_size for chunk in _chunks(parquet, field.name))
            if size > _SMALLEST_FILE_BYTES * max(parquet.metadata.num_rows, 1):
                found[field.name] = BlobColumn(field.name, None)
    return found


def largest_row_group(parquet: pq.ParquetFile, column: BlobColumn) -> int:
    """The uncompressed bytes of the column in its largest row group. A writer may put them all in one page."""
    chunks = _chunks(parquet, column.content) if column.content else []
    return max((int(chunk.total_uncompressed_size) for chunk in chunks), default=0)


def blob_paths(parquet: pq.ParquetFile, column: BlobColumn) -> pa.ChunkedArray:
    """Each row's path as text, or null."""
    if not column.path:
        return pa.chunked_array([pa.nulls(parquet.metadata.num_rows, pa.string())])
    return parquet.read([column.path]).flatten().column(0).cast(pa.string())


def has_content(parquet: pq.ParquetFile, column: BlobColumn) -> Array:
    """Whether each row holds its file. A row group is read only if its statistics do not tell."""
    if not column.content:
        return np.zeros(parquet.metadata.num_rows, bool)
    groups = [np.zeros(0, bool)]
    for group, chunk in enumerate(_chunks(parquet, column.content)):
        nulls = chunk.statistics.null_count if chunk.is_stats_set and chunk.statistics.has_null_count else None
        if nulls in (0, chunk.num_values):
            groups.append(np.full(chunk.num_values, nulls == 0))
        else:
            groups.append(np.array([cell.is_valid for cell in _cells(parquet, column.content, group)], bool))
    return np.concatenate(groups)


class BlobReader:
    """Reads single files out of a Parquet file, from any thread. It takes over `file`, and closes it with itself.

    Parquet has no random access to a row, so a row group is unpacked once into a temporary file.
    """

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._parquet = open_parquet(file)
        self._columns = blob_columns(self._parquet)
        metadata = self._parquet.metadata
        sizes = (metadata.row_group(group).num_rows for group in range(metadata.num_row_groups))
        self._first_rows = [0, *itertools.accumulate(sizes)]
        self._unpacked = functools.lru_cache(_CACHED_ROW_GROUPS)(functools.partial(_UnpackedGroup, self._parquet))
        self._lock = threading.Lock()

    def __del__(self) -> None:
        self._file.close()

    def copy_out(self, column: str, row: int, target: IO[bytes]) -> None:
        """Write the file in `row`, which counts from 0. Raises `RecordingError` if there is none."""
        leaf = self._columns[column].content if column in self._columns else None
        if not leaf:
            raise RecordingError("not_found", f"the Parquet file has no column {column!r} that holds files")
        if row >= self._first_rows[-1]:
            raise RecordingError("not_found", f"the Parquet file has only {self._first_rows[-1]:,} rows")
        group = bisect.bisect_right(self._first_rows, row) - 1
        with self._lock:
            self._unpacked(leaf, group).copy_out(row - self._first_rows[group], target)


class _UnpackedGroup:
    def __init__(self, parquet: pq.ParquetFile, leaf: str, group: int) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        self._offsets = [0]
        for cell in _cells(parquet, leaf, group):
            self._offsets.append(self._offsets[-1] + self._file.write(cell.as_buffer() if cell.is_valid else b""))
        pa.default_memory_pool().release_unused()

    def __del__(self) -> None:
        if hasattr(self, "_file"):
            self._file.close()

    def copy_out(self, index: int, target: IO[bytes]) -> None:
        start, stop = self._offsets[index : index + 2]
        self._file.seek(start)
        for position in range(start, stop, _BUFFER_BYTES):
            target.write(self._file.read(min(_BUFFER_BYTES, stop - position)))


def _is_binary(kind: pa.DataType | None) -> bool:
    return kind in (pa.binary(), pa.large_binary(), pa.binary_view())


def _chunks(parquet: pq.ParquetFile, leaf: str) -> list[pq.ColumnChunkMetaData]:
    metadata = parquet.metadata
    index = [parquet.schema.column(number).path for number in range(metadata.num_columns)].index(leaf)
    return [metadata.row_group(group).column(index) for group in range(metadata.num_row_groups)]


def _cells(parquet: pq.ParquetFile, leaf: str, group: int) -> Iterator[pa.Scalar]:
    for batch in parquet.iter_batches(1, [group], [leaf], use_threads=False):
        column = batch.column(0)
        yield from column.flatten()[0] if pa.types.is_struct(column.type) else column
