"""Which columns say what part of a recording to take, and each row's excerpt."""

import itertools
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from formats.audio.excerpt import WHOLE, Excerpt
from formats.errors import RecordingError, UsageError, suggestion
from formats.table.cells import parse_time
from formats.table.reading import Table, column_key

_KINDS = {
    "start": "start|starts|starting|begin|begins|beginning|onset|from",
    "end": "end|ends|ending|stop|finish|until|to",
    "duration": "duration|dur|length|len",
}
_OF_WHAT = (
    "performance|perf|segment|seg|clip|excerpt|audio|piece|track|cut|trim|crop|video|yt|youtube|music|piano|chunk|"
    "section|song|sample|time|timestamp|timecode|stamp|ts|t|at|in|pos|position|point|offset|hms|hhmmss|mmss"
)
_UNITS = {"milliseconds|millis|msecs|msec|ms": 0.001, "minutes|mins|min": 60.0, "seconds|second|secs|sec|s": 1.0}
_NAMES = {
    kind: re.compile(rf"(?:{_OF_WHAT})*(?:{words})(?:{_OF_WHAT})*?(?P<unit>{'|'.join(_UNITS)})?")
    for kind, words in _KINDS.items()
}
_LIKELY = re.compile(r"start|begin|onset|offset|(?<![a-z])end|stop|timestamp|timecode")
# `cut` keeps the times of a piece's parent under such names.
_NEVER_AN_EXCERPT = re.compile(r"year|date|day|month|century|^parent_")
_DATE = re.compile(r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{2,4}")
_PLAINEST = {kind: (kind, f"{kind}s", f"{kind}time") for kind in _KINDS}
_CELLS_JUDGED = 500


@dataclass(frozen=True)
class TimeChoice:
    """Column names from the user. `none` switches one off, and None leaves it to be recognised."""

    start: str | None = None
    end: str | None = None
    duration: str | None = None


@dataclass(frozen=True)
class TimeColumns:
    """The columns of a table that hold times, with warnings about those in doubt."""

    used: dict[str, str] = field(default_factory=dict)
    """The column for each of start, end and duration."""
    stated_length: str | None = None
    """A duration with no start gives the length of the whole recording, and cuts nothing."""
    warnings: tuple[str, ...] = ()

    def excerpts(self, table: Table) -> Iterator[Excerpt | RecordingError]:
        """Yield each row's excerpt, or the error that its cells give."""
        names = [self.used.get(kind) for kind in _KINDS]
        scales = [_unit_s(name or "") for name in names]
        for cells in zip(*map(table.cells, names), strict=True):
            try:
                yield _excerpt(cells, scales) if any(cells) else WHOLE
            except RecordingError as error:
                yield error

    def stated_lengths(self, table: Table) -> Iterator[float | None]:
        """Yield the duration in seconds that each row states for its whole recording, or None."""
        scale = _unit_s(self.stated_length or "")
        for cell in table.cells(self.stated_length):
            try:
                yield parse_time(cell, 0) * (1 if ":" in cell else scale) or None
            except RecordingError:
                yield None


def names_a_time(key: str) -> bool:
    """Whether a `column_key` names a start, an end or a duration."""
    return any(pattern.fullmatch(key) for pattern in _NAMES.values())


def find_time_columns(table: Table, choice: TimeChoice) -> TimeColumns:
    """Recognise the time columns that `choice` leaves open. Raises `UsageError` if two could have one role."""
    given = {kind: name for kind, name in vars(choice).items() if name}
    used = {kind: _named(table, kind, name) for kind, name in given.items() if name.casefold() != "none"}
    found = {kind: _recognised(table, kind) for kind in _KINDS}
    if not found["start"] and not found["end"] and found["duration"] and _holds_times(table, table.name_of("offset")):
        found["start"] = table.name_of("offset")
    elif column_key(found["start"] or "").startswith("onset") and not found["end"]:
        found["end"] = table.name_of(column_key(found["start"] or "").replace("onset", "offset"))
    used = {
        kind: name for kind, name in found.items() if name and kind not in given and name not in used.values()
    } | used
    stated = None
    if "duration" not in given and ("start" not in used or "end" in used):
        stated = used.pop("duration", None)
        stated = stated if "start" not in used and "dur" in column_key(stated or "") else None
    settled = {*used.values(), *(found[kind] for kind in given)}
    warnings = [
        f"The column {name!r} looks like a time, and is not used. If it is, name it in --start_column or --end_column."
        for name in table.data.column_names
        if name not in settled and not {"start", "end"} <= set(given) and _is_likely(name) and _holds_times(table, name)
    ]
    years = [name for kind, name in used.items() if kind not in given and _may_be_years(table, name)]
    if {used.get("start"), used.get("end")} <= set(years):
        warnings.append(
            f"{' and '.join(years)} are read as seconds. If they are years, pass --start_column none --end_column none."
        )
    return TimeColumns({kind: used[kind] for kind in _KINDS if kind in used}, stated, tuple(warnings))


def _named(table: Table, kind: str, name: str) -> str:
    if found := table.name_of(name):
        return found
    names = table.data.column_names
    raise UsageError(f"--{kind}_column is {name!r}, but the columns are {', '.join(names)}.{suggestion(name, names)}")


def _recognised(table: Table, kind: str) -> str | None:
    plain = table.name_of(*_PLAINEST[kind]) if kind != "duration" else None
    if plain:
        # The column is used whatever it holds, so that a mistyped cell fails its row and is not ignored.
        cells = _filled(table, plain)
        return None if cells and all(map(_DATE.match, cells)) else plain
    # `start_sample` counts samples, though `sample_start` may be in seconds.
    names = [name for name in table.data.column_names if not re.search("samples?$", column_key(name))]
    names = [name for name in names if _NAMES[kind].fullmatch(column_key(name)) and _holds_times(table, name)]
    names = [name for name in names if column_key(name) not in ("from", "to") or not _may_be_years(table, name)]
    if len(names) > 1 and kind != "duration":
        raise UsageError(
            f"{' and '.join(map(repr, names))} could each be the {kind}. Choose with --{kind}_column NAME, or none."
        )
    return min(names, key=lambda name: "dur" not in column_key(name), default=None)


def _is_likely(name: str) -> bool:
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold()
    return bool(_LIKELY.search(words)) and not _NEVER_AN_EXCERPT.search(words)


def _filled(table: Table, name: str | None) -> list[str]:
    return list(itertools.islice(filter(None, table.cells(name)), _CELLS_JUDGED)) if name else []


def _holds_times(table: Table, name: str | None) -> bool:
    cells = _filled(table, name)
    return 2 * sum(map(_is_time, cells)) >= len(cells) > 0


def _may_be_years(table: Table, name: str) -> bool:
    cells = _filled(table, name)
    return bool(cells) and all(re.fullmatch(r"(1[5-9]|20)\d\d", cell) for cell in cells)


def _is_time(cell: str) -> bool:
    try:
        parse_time(cell, 0)
    except RecordingError as error:
        return "ambiguous" in error.detail
    return True


def _unit_s(name: str) -> float:
    key = column_key(name)
    match = next(filter(None, (pattern.fullmatch(key) for pattern in _NAMES.values())), None)
    unit = match["unit"] if match else re.split(r"[\W_]+", name.casefold().strip(" )]"))[-1]
    return next((seconds for words, seconds in _UNITS.items() if unit in words.split("|")), 1.0)


def _excerpt(cells: tuple[str, ...], scales: list[float]) -> Excerpt:
    start, end, duration = (
        parse_time(cell, default) * (1 if ":" in cell else scale)
        for cell, default, scale in zip(cells, (0, math.inf, math.inf), scales, strict=True)
    )
    if min(end, start + duration) <= start:
        limit = f"the end {cells[1]!r} is not after" if end <= start else f"the duration {cells[2]!r} adds nothing to"
        raise RecordingError("bad_range", f"{limit} the start {cells[0]!r}")
    return Excerpt(start, end if math.isfinite(end) else round(start + duration, 9))
