"""The naming and selection rules of GiantMIDI-Piano's manifests."""

from collections.abc import Callable, Iterator

from formats.errors import UsageError
from formats.table.cells import parse_number
from formats.table.reading import Table

_NAME_PARTS = ("surname", "firstname", "music", "youtube_id")
# The first of these columns that a manifest has decides.
_RULES: tuple[tuple[str, str, Callable[[float], bool]], ...] = (
    ("giant_midi_piano", "is not 1", lambda value: value == 1),
    ("piano_solo_prob", "is not 0.5 or more", lambda value: value >= 0.5),
    ("work_match", "is not 0.5 or more", lambda value: value >= 0.5),
    ("similarity", "is not above 0.6", lambda value: value > 0.6),
)


def audio_names(table: Table) -> list[str]:
    """`each_audio_name` as a list."""
    return list(each_audio_name(table))


def exclusions(table: Table) -> list[str]:
    """`each_exclusion` as a list."""
    return list(each_exclusion(table))


def each_audio_name(table: Table) -> Iterator[str]:
    """Yield each row's `audio_name`, built from its parts if the column is missing. Empty for other manifests."""
    names, columns = table.cells(table.name_of("audio_name")), list(map(table.name_of, _NAME_PARTS))
    if not all(columns):
        return names
    parts = zip(*map(table.cells, columns), strict=True)
    return (name or ", ".join(row).replace("/", "_") for name, row in zip(names, parts, strict=True))


def each_exclusion(table: Table) -> Iterator[str]:
    """Why each row is left out, or an empty string for a row that is taken."""
    for column, failure, passes in _RULES:
        if table.name_of("youtube_id") and table.name_of(column):
            for line, cell in zip(table.lines, table.cells(table.name_of(column)), strict=True):
                try:
                    yield "" if passes(parse_number(cell)) else f"{column} {failure}"
                except ValueError as error:
                    raise UsageError(f"line {line}: {column} is {cell!r}, which is not a number") from error
            return
    yield from table.cells(None)
