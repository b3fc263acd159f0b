"""A table of works, and the row that each gets from its search results."""

from collections.abc import Iterable, Iterator, Mapping

from formats.errors import UsageError
from formats.table.reading import NoHeader, Table, column_key, read_table
from pipelines.finding.matching import ACCEPTED_FROM, Work, judge, similarity

FOUND_COLUMNS = (
    *("source", "youtube_title", "youtube_id", "duration", "uploader", "licence"),
    *("similarity", "surname_in_youtube_title", "work_match", "search_status", "search_detail", "search_query"),
)
_TITLES = ("music", "title", "work", "piece", "canonical_title")
_COMPOSERS = ("composer", "canonical_composer")
# These describe the video of an earlier search.
_OUTDATED = frozenset(
    map(column_key, (*FOUND_COLUMNS, "piano_solo_prob", "audio_name", "audio_duration", "giant_midi_piano"))
)


def read_works(data: bytes, encoding: str | None) -> Table:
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
    return [name for name in table.data.column_names if column_key(name) not in _OUTDATED]


def each_work(table: Table) -> Iterator[tuple[Work, dict[str, str]]]:
    """With its own cells."""
    names = kept_columns(table)
    parts = zip(*(table.text(*wanted) for wanted in (["firstname"], ["surname"], _COMPOSERS, _TITLES)), strict=True)
    for (first, last, composer, title), cells in zip(parts, zip(*map(table.cells, names), strict=True), strict=True):
        if not last and "," in composer:
            last, _, first = composer.partition(",")
        elif not last:
            first, _, last = composer.rpartition(" ")
        yield Work(first.strip(), last.strip(), title), dict(zip(names, cells, strict=True))


def best_result(work: Work, results: Iterable[Mapping[str, str]]) -> dict[str, str]:
    """Of equals, the site's first. One that fits badly is written too, and a transcription then skips it."""
    judged = [
        (judge(work, each["title"], float(each["duration"] or 0), each["uploader"]), each)
        for each in results
        if each["source"]
    ]
    if not judged:
        return {"search_status": "no_results"}
    match, best = max(judged, key=lambda pair: pair[0].score)
    is_accepted = match.score >= ACCEPTED_FROM
    return {name: best[name] for name in ("source", "duration", "uploader", "licence")} | {
        "youtube_title": best["title"],
        "youtube_id": best["site_id"],
        "similarity": str(similarity(work, best["title"])),
        "surname_in_youtube_title": str(int(work.surname in best["title"])),
        "work_match": str(match.score),
        "search_status": "found" if is_accepted else "rejected",
        "search_detail": "" if is_accepted else ", ".join(match.objections) or "the title fits too little",
    }
