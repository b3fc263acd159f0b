"""The rows that a table of works has in a manifest, and which works still need a search."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from formats.manifest.ids import folded
from formats.table.reading import Table, column_key
from pipelines.finding.growing_manifest import GrowingManifest, Row
from pipelines.finding.listing import DETAIL_COLUMNS
from pipelines.finding.matching import Work
from pipelines.finding.works import FOUND_COLUMNS, each_work, kept_columns
from transforms.storage.buckets import CloudFlags


@dataclass
class Search:
    """One row of the table of works."""

    work: Work
    cells: Row
    """The row's own cells."""
    key: tuple[str, ...]
    """Tells apart two rows with the same query."""
    first_row: Row | None
    """The manifest's row for the best result. None if the user has deleted it."""
    last_row: Row | None
    """The work's last row in the manifest. None if the user has deleted them all."""

    @property
    def status(self) -> str:
        """The work's `search_status`, or what the user did to its row."""
        row = self.first_row or self.last_row
        return row.get("search_status") or "edited" if row else "deleted"

    @property
    def is_pending(self) -> bool:
        """Whether the work has neither a result nor a source that the user filled in."""
        row = self.first_row or {}
        return row.get("search_status") in ("not_searched", "failed") and not row.get("source")


class SearchManifest:
    """The manifest at `location`, with a row added for each work of `table` that it has never had."""

    def __init__(self, location: str, flags: CloudFlags, table: Table, encoding: str | None) -> None:
        own = kept_columns(table)
        # The table may describe or date its works in columns of these names.
        taken = set(map(column_key, own))
        self._renamed = {name: f"youtube_{name}" for name in DETAIL_COLUMNS if column_key(name) in taken}
        columns = [*own, *(self._renamed.get(name, name) for name in (*FOUND_COLUMNS, *DETAIL_COLUMNS))]
        self._id_column = next((name for name in own if column_key(name) == "id"), None)
        self.manifest = GrowingManifest(location, flags, columns, "search_query", ["search_query", "source"], encoding)
        self.searches = self._match_rows(list(each_work(table)))
        rows = (*self.manifest.rows, *(search.cells for search in self.searches))
        self._ids = {folded(row.get(self._id_column, "")) for row in rows} if self._id_column else set()

    def needs_search(self, search: Search, keep: int) -> bool:
        """Return whether a work is pending, or was found with a smaller `keep`."""
        is_found = search.last_row is not None and search.last_row.get("search_status") == "found"
        return search.is_pending or (is_found and self._earlier_keep(search, keep) < keep)

    def add_results(self, search: Search, results: Sequence[Row], keep: int) -> None:
        """Store the cells that `best_results` gave. A result that the work has had before is not added again."""
        query = search.work.query
        results = [{self._renamed.get(name, name): cell for name, cell in result.items()} for result in results]
        earlier_keep = self._earlier_keep(search, keep)
        if search.first_row is not None and search.is_pending:
            search.first_row |= {"search_detail": ""} | results[0]
            self.manifest.remember(query, results[0].get("source", ""))
        listed_as = (search.last_row or {}).get("search_query", query)
        new = [
            result
            for result in results
            if result["search_status"] == "found"
            and not any(self.manifest.knows(name, result["source"]) for name in (query, listed_as))
        ]
        rows = []
        for rank, result in zip(range(earlier_keep + 1, keep + 1), new, strict=False):
            rows.append(search.cells | result | {"search_query": query, "search_rank": str(rank)})
            if self._id_column and rows[-1][self._id_column]:
                rows[-1][self._id_column] = self._free_id(rows[-1][self._id_column], rank)
        self.manifest.add(rows, after=search.last_row)
        for count in range(2, keep + 1):
            self.manifest.remember(*search.key, f"keep {count}")

    def add_failure(self, search: Search, detail: str) -> None:
        """Mark a pending work as failed, so that the next run searches for it again."""
        if search.first_row is not None and search.is_pending:
            search.first_row |= {"search_status": "failed", "search_detail": detail}

    def _free_id(self, work_id: str, rank: int) -> str:
        """The work's id with the rank, or the next unused number: `op10-2` may be another work."""
        while folded(f"{work_id}-{rank}") in self._ids:
            rank += 1
        self._ids.add(folded(f"{work_id}-{rank}"))
        return f"{work_id}-{rank}"

    def _earlier_keep(self, search: Search, keep: int) -> int:
        return max(
            (count for count in range(2, keep + 1) if self.manifest.knows(*search.key, f"keep {count}")), default=1
        )

    def _match_rows(self, works: Iterable[tuple[Work, Row]]) -> list[Search]:
        by_query: dict[str, list[Row]] = defaultdict(list)
        for row in self.manifest.rows:
            by_query[row["search_query"]].append(row)
        repeats = Counter[str]()
        searches = []
        for work, cells in works:
            repeats[work.query] += 1
            key = ("work", work.query, str(repeats[work.query]))
            rows = by_query[work.query]
            first = _take_first(rows, work)
            if first is None and work.performer:
                # Earlier versions left the performer out of the query.
                first = _take_first(by_query[replace(work, performer="").query], work)
            if first is None and not self.manifest.knows(*key):
                first = cells | {
                    "search_query": work.query,
                    "search_status": "not_searched" if work.music else "no_title",
                }
                self.manifest.rows.append(first)
            self.manifest.remember(*key)
            further = [row for row in rows if not _is_first(row)]
            searches.append(Search(work, cells, key, first, further[-1] if further else first))
        return searches


def _is_first(row: Row) -> bool:
    return row.get("search_rank", "") in ("", "1")


def _take_first(rows: list[Row], work: Work) -> Row | None:
    """Remove and return the row of the work's best result."""
    for place, row in enumerate(rows):
        if _is_first(row) and (row["search_query"] == work.query or work.performer in row.values()):
            return rows.pop(place)
    return None
