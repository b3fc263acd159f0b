"""Give each manifest row its key and its id, as columns."""

import itertools
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from formats.digests import text_digest
from formats.errors import UsageError
from formats.manifest.ids import clashing_id, folded, safe_name
from formats.manifest.rows import Row
from formats.performance import Array

ROWS_AT_ONCE = 2048
_ITEM = TypeVar("_ITEM")
_TEXTS = ("key", "identity", "id", "name", "shown", "stem", "audio_name", "status", "reason", "detail")
# A path need not be Unicode.
_SCHEMA = pa.schema(
    [
        *((name, pa.string()) for name in _TEXTS),
        *((name, pa.binary()) for name in ("location", "canonical")),
        *((name, pa.float64()) for name in ("start_s", "end_s", "stated_length_s")),
        *((name, pa.int64()) for name in ("line", "track")),
        ("shares_file", pa.bool_()),
    ]
)


def in_pieces(items: Iterable[_ITEM], size: int = ROWS_AT_ONCE) -> Iterator[list[_ITEM]]:
    iterator = iter(items)
    while piece := list(itertools.islice(iterator, size)):
        yield piece


def each_of(column: pa.Array | pa.ChunkedArray) -> Iterator[str]:
    for start in range(0, len(column), ROWS_AT_ONCE):
        yield from column.slice(start, ROWS_AT_ONCE).to_pylist()


def numbers_of(digests: pa.ChunkedArray) -> Array:
    """The first 64 bits of each, which sort and search in far less memory than text."""
    return np.fromiter((int(digest[:16], 16) for digest in each_of(digests)), np.uint64, len(digests))


def places_in(wanted: Array, known: Array) -> Array:
    """Where each of `wanted` is in `known`, or -1."""
    if not len(known):
        return np.full(len(wanted), -1)
    order = np.argsort(known, kind="stable")
    places = order[np.minimum(np.searchsorted(known[order], wanted), len(known) - 1)]
    return np.where(known[places] == wanted, places, -1)


def firsts_of(groups: Array, *worse: Array) -> Array:
    """For each item, the best of its group: the least by each of `worse` in turn, and then the earliest."""
    order = np.lexsort((*reversed(worse), groups))
    is_first = np.append(True, groups[order][1:] != groups[order][:-1])[: len(order)]
    firsts = np.empty(len(order), np.int64)
    firsts[order] = order[is_first][np.cumsum(is_first) - 1]
    return firsts


def rows_table(rows: Iterable[Row]) -> pa.Table:
    """Its `id` is still the name that the row asks for."""
    batches = [
        pa.RecordBatch.from_arrays(
            [
                pa.array(cells, field.type)
                for cells, field in zip(zip(*map(_cells, piece), strict=True), _SCHEMA, strict=True)
            ],
            schema=_SCHEMA,
        )
        for piece in in_pieces(rows)
    ]
    return pa.Table.from_batches(batches, _SCHEMA)


def _packed(path: str) -> bytes:
    return path.encode("utf-8", "surrogatepass")


def unpacked(path: bytes) -> str:
    return path.decode("utf-8", "surrogatepass")


def _cells(row: Row) -> tuple[object, ...]:
    source, label = row.source, row.label
    identity = text_digest(f"{source.canonical}\n{label}")
    return (
        *(text_digest(f"id\n{row.name}") if row.name else identity, identity, row.name or source.stem + label),
        *(row.name, source.shown, source.stem, row.audio_name, *(row.verdict or (None, None, None))),
        *(_packed(source.location), None if source.canonical == source.shown else _packed(source.canonical)),
        *(*row.excerpt, row.stated_length_s, row.line, row.track, row.shares_file),
    )


def with_distinct_keys(table: pa.Table) -> pa.Table:
    """Of the rows that share a key, the first that can be done keeps it."""
    has_verdict = table["status"].is_valid().to_numpy()
    owners = firsts_of(numbers_of(table["key"]), has_verdict)
    repeats = np.flatnonzero(owners != np.arange(len(table)))
    if not len(repeats):
        return table
    columns = ["key", "identity", "id", "name", "line"]
    pairs = list(
        zip(*(table.select(columns).take(rows).to_pylist() for rows in (repeats, owners[repeats])), strict=True)
    )
    seen: Counter[str] = Counter()
    for index in np.argsort(has_verdict[repeats], kind="stable"):
        row, owner = pairs[index]
        if owner["identity"] != row["identity"] and not has_verdict[repeats[index]]:
            raise UsageError(
                f"Lines {owner['line']} and {row['line']} give the id {row['name']!r} to different recordings. "
                "Change one."
            )
        seen[row["key"]] += 1
        number = seen[row["key"]] + 1
        row |= {"id": f"{row['id']}-repeat{number}", "key": text_digest(f"{row['key']}\n{number}")}
    for name in ("key", "id"):
        table = _replaced(table, name, repeats, pa.array([row[name] for row, _ in pairs]))
    return table


def with_ids(table: pa.Table, records: Array, record_ids: pa.ChunkedArray) -> pa.Table:
    """`records` says where each row's record is among `record_ids`, or -1. An id in the corpus never changes."""
    known, new = np.flatnonzero(records >= 0), np.flatnonzero(records < 0)
    if len(new):
        names = pa.chunked_array([list(map(safe_name, piece)) for piece in in_pieces(each_of(table["id"].take(new)))])
        uses = np.fromiter((hash(folded(name)) for column in (names, record_ids) for name in each_of(column)), np.int64)
        _, which, counts = np.unique(uses, return_inverse=True, return_counts=True)
        clashing = new[counts[which[: len(new)]] > 1]
        table = _replaced(table, "id", new, names.combine_chunks())
        pairs = zip(*(each_of(table[name].take(clashing)) for name in ("id", "key")), strict=True)
        table = _replaced(table, "id", clashing, pa.array([clashing_id(*pair) for pair in pairs], pa.string()))
    return _replaced(table, "id", known, record_ids.take(records[known]).combine_chunks())


def _replaced(table: pa.Table, name: str, rows: Array, values: pa.Array) -> pa.Table:
    """`rows` are in order."""
    if not len(rows):
        return table
    is_replaced = np.zeros(len(table), bool)
    is_replaced[rows] = True
    column = pc.replace_with_mask(table[name].combine_chunks(), pa.array(is_replaced), values)
    return table.set_column(table.column_names.index(name), name, column)
