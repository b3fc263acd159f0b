"""Manifest rows as Arrow columns: the form in which they are planned, stored and turned into metadata."""

import os
import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from formats.audio.excerpt import Excerpt
from formats.batching import batched
from formats.corpus.records import Verdict
from formats.digests import text_digest
from formats.manifest.rows import Row
from formats.manifest.sources import Source, is_local, is_web
from formats.performance import Array

ROWS_AT_ONCE = 2048
_FROM_THE_MANIFEST = pa.schema(
    [
        # Digests. `identity` is of the source relative to the manifest, and `place` of the absolute source; both
        # include the excerpt. `source_digest` leaves the excerpt out, and is null where it equals `place`.
        *((name, pa.string()) for name in ("key", "identity", "place", "source_digest")),
        *((name, pa.string()) for name in ("id", "name", "shown", "stem", "audio_name", "label", *Verdict._fields)),
        # Bytes, because a path need not be Unicode. `canonical` is null where it equals `shown`.
        *((name, pa.binary()) for name in ("location", "canonical")),
        *((name, pa.float64()) for name in ("start_s", "end_s", "stated_length_s")),
        *((name, pa.int64()) for name in ("line", "track")),
        ("shares_file", pa.bool_()),
    ]
)
_FROM_THE_PLAN = pa.schema(
    [
        # The copy in --audio_dir that is read in place of `location`.
        ("kept_audio", pa.binary()),
        # The id of the row whose source this one repeats.
        ("repeats", pa.string()),
        # The `attempt` of a record with this id that no longer describes the row's audio.
        ("outdated_attempt", pa.int64()),
        # The file's version when its content was last checked, if the record has another: it was moved or touched.
        ("checked_version", pa.string()),
    ]
)
ROW_SCHEMA = pa.schema([*_FROM_THE_MANIFEST, *_FROM_THE_PLAN])
_LEADING_PARENTS = re.compile(r"^(\.\./)+")


def rows_table(rows: Iterable[Row]) -> pa.Table:
    """Return a table of `ROW_SCHEMA`. Its `id` is still the name that each row asks for."""
    batches = []
    for batch in batched(rows, ROWS_AT_ONCE):
        columns = zip(zip(*map(_cells, batch), strict=True), _FROM_THE_MANIFEST, strict=True)
        batches.append(pa.record_batch([pa.array(cells, field.type) for cells, field in columns], _FROM_THE_MANIFEST))
    return with_all_columns(pa.Table.from_batches(batches, _FROM_THE_MANIFEST))


def with_all_columns(table: pa.Table) -> pa.Table:
    """Return the columns of `ROW_SCHEMA`, with nulls for those that `table` lacks."""
    names = table.column_names
    columns = [table[field.name] if field.name in names else pa.nulls(len(table), field.type) for field in ROW_SCHEMA]
    return pa.table(columns, schema=ROW_SCHEMA)


def row_of(cells: dict[str, Any]) -> Row:
    """Return the `Row` in one of `row_dicts`."""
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


def row_dicts(table: pa.Table, rows: Array | None = None) -> Iterator[dict[str, Any]]:
    """Yield all rows of any table, or those with the ascending numbers `rows`, holding few at a time."""
    for start in range(0, len(table), ROWS_AT_ONCE):
        # Taking from a slice spares Arrow concatenating the whole table's chunks.
        batch = table.slice(start, ROWS_AT_ONCE)
        if rows is not None:
            first, last = np.searchsorted(rows, [start, start + ROWS_AT_ONCE])
            if first == last:
                continue
            batch = batch.take(rows[first:last] - start)
        names, columns = batch.column_names, map(_values, batch.columns)
        yield from (dict(zip(names, cells, strict=True)) for cells in zip(*columns, strict=True))


def replaced(table: pa.Table, name: str, rows: Array, values: Any) -> pa.Table:
    """Return `table` with `values` in the column `name` at the ascending numbers `rows`."""
    if not len(rows):
        return table
    is_replaced = np.zeros(len(table), bool)
    is_replaced[rows] = True
    values = values.combine_chunks() if isinstance(values, pa.ChunkedArray) else pa.array(values, table[name].type)
    column = pc.replace_with_mask(table[name].combine_chunks(), pa.array(is_replaced), values)
    return table.set_column(table.column_names.index(name), name, column)


def packed(path: str) -> bytes:
    """Return a path, which need not be valid Unicode, as bytes."""
    return path.encode("utf-8", "surrogatepass")


def unpacked(path: bytes) -> str:
    """Return the path that `packed` was given."""
    return path.decode("utf-8", "surrogatepass")


def place_digest(absolute_source: str, label: str) -> str:
    """Return a row's `place`. `label` names its excerpt, and is empty for a whole recording."""
    return text_digest(f"{absolute_source}\n{label}")


def base_folder(location: str, shown: str) -> str | None:
    """Return the folder that a row's path starts from, "" for an absolute path, or None if it is not that file."""
    relative = _LEADING_PARENTS.sub("", shown)
    return location.removesuffix(relative) if relative and location.endswith(relative) else None


def folder_has_moved(location: str, shown: str) -> bool:
    """Return whether the local folder that a row's relative path started from no longer exists."""
    base = base_folder(location, shown)
    return bool(base and is_local(base) and not os.path.exists(base))


def _cells(row: Row) -> tuple[object, ...]:
    source, label = row.source, row.label
    identity = place_digest(source.canonical, label)
    absolute = source.canonical if is_web(source.location) or not source.location else source.location
    return (
        text_digest(f"id\n{row.name}") if row.name else identity,
        identity,
        identity if absolute == source.canonical else place_digest(absolute, label),
        place_digest(absolute, "") if label else None,
        row.name or source.stem + label,
        *(row.name, source.shown, source.stem, row.audio_name, label, *(row.verdict or (None, None, None))),
        packed(source.location),
        None if source.canonical == source.shown else packed(source.canonical),
        *(*row.excerpt, row.stated_length_s, row.line, row.track, row.shares_file),
    )


def _values(column: pa.ChunkedArray) -> list[Any]:
    """Text goes through NumPy, which is many times as fast as Arrow's own conversion."""
    if column.null_count == len(column):
        return [None] * len(column)
    is_text = pa.types.is_string(column.type) or pa.types.is_binary(column.type)
    is_plain = pa.types.is_primitive(column.type) and not column.null_count
    values: list[Any] = column.to_numpy().tolist() if is_text or is_plain else column.to_pylist()
    return values
