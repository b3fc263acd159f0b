"""A table of works, and the cells that each gets from its search results."""

from collections.abc import Iterable, Iterator, Mapping

from formats.errors import UsageError
from formats.table.reading import NoHeader, Table, column_key, read_table
from pipelines.finding.listing import DETAIL_COLUMNS
from pipelines.finding.matching import ACCEPTED_FROM, Work, judge, similarity

FOUND_COLUMNS = (
    *("source", "youtube_title", "youtube_id", "duration", "uploader", "licence"),
    *("similarity", "surname_in_youtube_title", "work_match", "search_status", "search_detail", "search_query"),
    "search_rank",
)
_TITLES = ("music", "title", "work", "piece", "canonical_title")
_COMPOSERS = ("composer", "canonical_composer")
_PERFORMERS = ("performer", "pianist")
_NOBODY = ("unknown", "various", "variousartists", "na", "none", "anonymous", "")
# These describe the video of an earlier search.
_OUTDATED = frozenset(
    map(column_key, (*FOUND_COLUMNS, "piano_solo_prob", "audio_name", "audio_duration", "giant_midi_piano"))
)


def read_works(data: bytes, encoding: str | None) -> Table:
    """Parse a table of works. Raises `UsageError` if it lacks a title or a composer column."""
    known = set(map(column_key, (*_TITLES, *_COMPOSERS, "surname")))
    advice = "It needs `composer` and `title` columns, or GiantMIDI's `surname`, `firstname` and `music`."
    try:
        table = read_table(data, lambda cells: len(known & set(map(column_key, cells))), encoding)
    except NoHeader as error:
        raise UsageError(f"{error}. {advice}") from error
    if not table.name_of(*_TITLES) or not table.name_of("surname", *_COMPOSERS):
        raise UsageError(f"its columns are {', '.join(table.data.column_names)}. {advice}")
    return table


def kept_columns(table: Table) -> list[str]:
    """Return the columns that describe the works, and not the results of an earlier search."""
    outdated = set(_OUTDATED)
    if table.name_of("search_query"):
        for name in DETAIL_COLUMNS:
            outdated.add(column_key(table.name_of(f"youtube_{name}") or name))
    return [name for name in table.data.column_names if column_key(name) not in outdated]


def each_work(table: Table) -> Iterator[tuple[Work, dict[str, str]]]:
    """Yield each work with its input row."""
    names = kept_columns(table)
    columns = (["firstname"], ["surname"], _COMPOSERS, _TITLES, _PERFORMERS)
    parts = zip(*(table.text(*wanted) for wanted in columns), strict=True)
    rows = zip(*map(table.cells, names), strict=True)
    for (first, last, composer, title, performer), cells in zip(parts, rows, strict=True):
        if not last and "," in composer:
            last, _, first = composer.partition(",")
        elif not last:
            first, _, last = composer.rpartition(" ")
        if column_key(performer) in _NOBODY:
            performer = ""
        yield Work(first.strip(), last.strip(), title, performer), dict(zip(names, cells, strict=True))


def best_results(work: Work, results: Iterable[Mapping[str, str]], keep: int) -> list[dict[str, str]]:
    """Return the manifest cells of up to `keep` accepted results, best first. Ties keep the site's order.

    If none is accepted, the list has one item: the best rejected result, or just a `no_results` status.
    """
    by_source: dict[str, Mapping[str, str]] = {}
    for result in results:
        if result["source"]:
            by_source.setdefault(result["source"], result)
    judged = sorted((_judged(work, result) for result in by_source.values()), key=lambda row: -float(row["work_match"]))
    accepted = [row for row in judged if row["search_status"] == "found"]
    best = accepted[:keep] or judged[:1]
    return [row | {"search_rank": str(rank)} for rank, row in enumerate(best, 1)] or [{"search_status": "no_results"}]


def best_result(work: Work, results: Iterable[Mapping[str, str]]) -> dict[str, str]:
    """Return the first item of `best_results`."""
    return best_results(work, results, 1)[0]


def _judged(work: Work, result: Mapping[str, str]) -> dict[str, str]:
    title = result["title"]
    match = judge(work, title, float(result["duration"] or 0), result["uploader"], result.get("description", ""))
    is_accepted = match.score >= ACCEPTED_FROM
    return {name: result.get(name, "") for name in ("source", "duration", "uploader", "licence", *DETAIL_COLUMNS)} | {
        "youtube_title": title,
        "youtube_id": result["site_id"],
        "similarity": str(similarity(work, title)),
        "surname_in_youtube_title": str(int(work.surname in title)),
        "work_match": str(match.score),
        "search_status": "found" if is_accepted else "rejected",
        "search_detail": "" if is_accepted else ", ".join(match.objections) or "the title fits too little",
    }
