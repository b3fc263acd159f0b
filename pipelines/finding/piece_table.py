"""The table that `cut` writes. The user's edits, added rows and deletions survive every later run."""

import contextlib
import itertools
import json
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence

from formats.errors import RecordingError
from formats.table.cells import parse_time
from pipelines.finding.growing_manifest import GrowingManifest, Row
from transforms.storage.folder import Folder

_WRITTEN = "written.json"


class PieceTable:
    """Merges the pieces that were found into `table`.

    `state` keeps each row as `cut` last wrote it. A cell that differs from that is the user's, and is left alone.
    `is_new` says that the table's file does not exist, which starts afresh.
    """

    def __init__(self, table: GrowingManifest, state: Folder, is_new: bool) -> None:
        self.table, self._state = table, state
        self.changes: Counter[str] = Counter()
        """How many rows were "added", "updated" and "dropped"."""
        self._written: dict[str, Row] = {}
        self._dropped: set[str] = set()
        with contextlib.suppress(ValueError, TypeError, KeyError):
            saved = {} if is_new else json.loads(state.read_if_there(_WRITTEN) or b"")
            self._written, self._dropped = dict(saved["rows"]), set(saved["dropped"])
        self._rows = {row.get("id", ""): row for row in table.rows}
        self._rows_of, self._written_of = _by_parent(table.rows), _by_parent(list(self._written.values()))

    def merge(self, parent_id: str, pieces: Sequence[Mapping[str, object]]) -> None:
        """Bring the rows of one input up to date with `pieces`, which have every column but `id`."""
        unmatched = list(self._written_of[parent_id])
        users_own = [
            row for row in self._rows_of[parent_id] if _filled(row) != _filled(self._written.get(row.get("id", ""), {}))
        ]
        for cells in ({name: str(cell) for name, cell in piece.items()} for piece in pieces):
            if earlier := next((row for row in unmatched if _overlap(row, cells)), None):
                unmatched.remove(earlier)
                self._update(earlier, cells | {"id": earlier["id"]})
            elif not any(_overlap(row, cells) for row in users_own):
                names = (f"{parent_id}-{number:02}" for number in itertools.count(1))
                self._add(cells | {"id": next(name for name in names if not self._is_used(name))})
        for earlier in unmatched:
            if (row := self._rows.get(earlier["id"])) and _filled(row) == _filled(earlier):
                self.table.rows[:] = [other for other in self.table.rows if other is not row]
                self._dropped.add(earlier["id"])
                self.changes["dropped"] += 1

    def rename_parent(self, old_id: str, new_id: str) -> None:
        """Follow an input to its new id. Its pieces keep theirs."""
        for grouped in (self._rows_of, self._written_of):
            for row in grouped.pop(old_id, ()):
                row["parent_id"] = new_id
                grouped[new_id].append(row)

    def save(self) -> None:
        """Write the table, and then what was written to it."""
        self.table.save()
        self._state.write(_WRITTEN, json.dumps({"rows": self._written, "dropped": sorted(self._dropped)}).encode())

    def _is_used(self, name: str) -> bool:
        return name in self._written or self.table.knows(name)

    def _add(self, cells: Row) -> None:
        self._written[cells["id"]] = cells
        self.table.rows.append(dict(cells))
        self.table.remember(cells["id"])
        self.changes["added"] += 1

    def _update(self, earlier: Row, cells: Row) -> None:
        if row := self._rows.get(cells["id"]):
            edited = {name for name in cells if row.get(name, "") != earlier.get(name, "")}
            # A start and an end go together: if the user has set one, the other stays too.
            edited |= {"start", "end"} if edited & {"start", "end"} else set()
            changes = {
                name: cell for name, cell in cells.items() if name not in edited and cell != earlier.get(name, "")
            }
            row |= changes
            self._written[cells["id"]] = earlier | changes
            self.changes["updated"] += bool(changes)
        elif cells["id"] in self._dropped:
            self._dropped.remove(cells["id"])
            self._add(cells)


def _by_parent(rows: Sequence[Row]) -> defaultdict[str, list[Row]]:
    grouped = defaultdict(list)
    for row in rows:
        grouped[row.get("parent_id", "")].append(row)
    return grouped


def _filled(row: Row) -> Row:
    return {name: cell for name, cell in row.items() if cell}


def _overlap(one: Row, other: Row) -> bool:
    """Whether two rows share at least half of the shorter. Times that cannot be read are taken to overlap."""
    try:
        (start, end), (other_start, other_end) = (
            (parse_time(row.get("start", ""), 0), parse_time(row.get("end", ""), float("inf"))) for row in (one, other)
        )
    except RecordingError:
        return True
    return min(end, other_end) - max(start, other_start) >= min(end - start, other_end - other_start) / 2
