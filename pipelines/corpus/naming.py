"""Give each manifest row a distinct key and its id."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from formats.digests import text_digest
from formats.errors import UsageError
from formats.manifest.ids import assign_ids, clashing_id, folded, safe_name
from formats.performance import Array
from pipelines.history.known_recordings import KnownRecordings
from pipelines.history.matching import RecordMatcher
from pipelines.history.renaming import Rename
from pipelines.history.row_table import ROWS_AT_ONCE, folder_has_moved, replaced, row_dicts
from pipelines.history.row_table import rows_table as rows_table
from pipelines.history.row_table import unpacked as unpacked
from pipelines.index.joins import Column, first_per_group, is_true, positions


def each_of(column: Column) -> Iterator[str]:
    """Yield a text column's values, converting few at a time."""
    for start in range(0, len(column), ROWS_AT_ONCE):
        yield from column.slice(start, ROWS_AT_ONCE).to_pylist()


def with_distinct_keys(table: pa.Table) -> pa.Table:
    """Return `table` with a new key and id for each row that repeats another's. The first with no verdict keeps them.

    Raises `UsageError` if two different recordings have the same explicit id.
    """
    has_verdict = is_true(table["status"].is_valid())
    owners = first_per_group(table["key"], has_verdict)
    repeats = np.flatnonzero(owners != np.arange(len(table)))
    if not len(repeats):
        return table
    columns = table.select(["key", "place", "id", "name", "line"])
    rows, firsts = columns.take(repeats).to_pylist(), columns.take(owners[repeats]).to_pylist()
    seen: Counter[str] = Counter()
    for index in np.argsort(has_verdict[repeats], kind="stable"):
        row, owner = rows[index], firsts[index]
        if row["name"] and owner["place"] != row["place"] and not has_verdict[repeats[index]]:
            raise UsageError(
                f"Lines {owner['line']} and {row['line']} give the id {row['name']!r} to different recordings. "
                "Change one."
            )
        seen[row["key"]] += 1
        number = seen[row["key"]] + 1
        row |= {"id": f"{row['id']}-repeat{number}", "key": text_digest(f"{row['key']}\n{number}")}
    for name in ("key", "id"):
        table = replaced(table, name, repeats, [row[name] for row in rows])
    return table


def with_ids(table: pa.Table, records: Array, record_ids: Column, taken: Column | None = None) -> pa.Table:
    """Return `table` with each row's id. `records` is the position of its record in `record_ids`, or -1.

    A row keeps its record's id. The others get ids that are not among `taken`, by default `record_ids`.
    """
    known, new = np.flatnonzero(records >= 0), np.flatnonzero(records < 0)
    if len(new):
        rows = table.select(["id", "key", "place"])
        stems = {folded(safe_name(row["id"])) for row in row_dicts(rows, new)}
        ids = each_of(record_ids if taken is None else taken)
        settled = {key: name for name in ids if (key := folded(name)) in stems or key.rpartition("-")[0] in stems}
        wanted = {}
        for row in row_dicts(rows, new):
            # The same relative path in a third folder would get the second folder's suffix.
            is_suffix_taken = settled and folded(clashing_id(safe_name(row["id"]), row["key"])) in settled
            wanted[text_digest(row["key"] + row["place"]) if is_suffix_taken else row["key"]] = row["id"]
        assigned = assign_ids(wanted, {f"id {key}": name for key, name in settled.items()})
        table = replaced(table, "id", new, list(assigned.values()))
    return replaced(table, "id", known, record_ids.take(records[known]))


def name_rows(
    table: pa.Table, matcher: RecordMatcher, known: KnownRecordings, keeps_earlier_rows: bool
) -> tuple[pa.Table, list[Rename]]:
    """Return `table` with each row's id, and the records to rename because the manifest gives them a new one."""
    records, ids = matcher.records.copy(), known.record("id")
    renamed = _with_new_explicit_id(table, matcher, known)
    records[renamed] = -1
    taken = None
    if (records < 0).any():
        is_free = _is_replaceable(known, matcher.records)
        asked = zip(each_of(table["id"].take(renamed)), each_of(ids.take(matcher.records[renamed])), strict=True)
        is_free[matcher.records[renamed]] = [folded(safe_name(new)) == folded(old) for new, old in asked]
        taken = pa.concat_arrays([ids.filter(~is_free), _reserved_ids(table, known, keeps_earlier_rows)])
    table = with_ids(table, records, ids, taken)

    old = matcher.records[renamed]
    keeps_old = (
        keeps_earlier_rows & known.is_from_another_manifest[old] & is_true(pc.not_equal(known.row("name"), ""))[old]
    )
    cells = zip(each_of(ids.take(old)), row_dicts(table.select(["id", "key"]), renamed), keeps_old, strict=True)
    renames = [Rename(name, row["id"], row["key"], bool(keeps)) for name, row, keeps in cells]
    return table, renames + _unfinished_renames(matcher.records, known)


def _with_new_explicit_id(table: pa.Table, matcher: RecordMatcher, known: KnownRecordings) -> Array:
    rows = np.flatnonzero(matcher.is_explicit & (matcher.records >= 0))
    if len(rows):
        rows = rows[is_true(pc.not_equal(table["key"].take(rows), known.latest("key").take(matcher.records[rows])))]
    names = zip(each_of(table["id"].take(rows)), each_of(known.record("id").take(matcher.records[rows])), strict=True)
    return rows[np.array([safe_name(new) != old for new, old in names], bool)]


def _is_replaceable(known: KnownRecordings, claimed: Array) -> Array:
    """A failure that its own manifest no longer lists, as after a mistyped path, gives up its id."""
    is_free = np.append(known.has_status("failed") & known.is_from_this_manifest, False)
    is_free[claimed] = False
    return is_free[:-1]


def _reserved_ids(table: pa.Table, known: KnownRecordings, keeps_earlier_rows: bool) -> pa.Array:
    """Other manifests' rows that have no record yet. A launcher beside this one may be transcribing them."""
    stored = known.stored
    ids = stored.column("id")
    is_reserved = ~stored.is_from(known.manifest) & ~stored.is_from("")
    if is_reserved.any():
        is_reserved &= (positions(ids, known.record("id")) < 0) & ~stored.is_superseded_by(table)
        if not keeps_earlier_rows:
            is_reserved &= is_true(pc.and_(stored.column("status").is_null(), stored.column("repeats").is_null()))
        rows = np.flatnonzero(is_reserved)
        sources = row_dicts(pa.table({name: stored.column(name) for name in ("location", "shown")}), rows)
        is_reserved[rows] = [not folder_has_moved(unpacked(row["location"]), row["shown"]) for row in sources]
    return ids.filter(is_reserved)


def _unfinished_renames(claimed: Array, known: KnownRecordings) -> list[Rename]:
    """An interrupted rename leaves two records of one attempt, of which the new one names the old."""
    claimed = claimed[claimed >= 0]
    if len(claimed) == len(known):
        return []
    unclaimed, attempts = np.setdiff1d(np.arange(len(known)), claimed), known.record("attempt")
    twins = positions(attempts.take(claimed), attempts.take(unclaimed)) >= 0
    left = set(each_of(known.record("id").take(unclaimed))) if twins.any() else set()
    return [
        Rename(record.measures["renamed_from"], record.id, record.key)
        for record in known.index.records_at(np.sort(claimed[twins]))
        if record.measures.get("renamed_from") in left
    ]
