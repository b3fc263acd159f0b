"""From a manifest's bytes to a table, whatever its format and whatever its columns are called."""

import contextlib
import functools
import itertools
import re
from collections.abc import Sequence, Set

from formats.errors import UsageError
from formats.manifest.cue_sheet import cue_table
from formats.manifest.playlists import (
    TimesWithoutHeader,
    has_time_cells,
    list_table,
    playlist_table,
    uncommented,
    xspf_table,
)
from formats.manifest.source_column import SOURCE_COLUMNS, naming_advice
from formats.manifest.sources import is_path_or_url, is_youtube_id, looks_like_source
from formats.manifest.time_columns import names_a_time
from formats.manifest.ytdlp_lists import archive_table, dump_table
from formats.table.delimited import HeaderScore, decode_text, numbered_lines
from formats.table.reading import NoHeader, Table, check_text_size, column_key, is_text, read_table

_HEAD_CHARACTERS = 100_000
_HEAD_LINES = 30


def manifest_table(data: bytes, base: str, encoding: str | None, source_column: str | None) -> Table:
    """Read a manifest whose relative paths start from `base`. Raises `UsageError` if it is in no known format."""
    name = source_column or "source"
    source_keys = set(map(column_key, [source_column] if source_column else SOURCE_COLUMNS))
    score = functools.partial(_score_with_source, source_keys)
    if is_text(data):
        check_text_size(data)
        if table := xspf_table(data, base, name):
            return table
        text = decode_text(data, encoding)
        if (
            table := dump_table(text)
            or playlist_table(text, base, name)
            or cue_table(text, base)
            or archive_table(text)
        ):
            return table
        if _is_plain_list(text, base, score):
            return _without_known_header(
                data, base, encoding, source_column, source_keys, NoHeader(numbered_lines(text))
            )
        del text
    try:
        return read_table(data, score, encoding)
    except NoHeader as error:
        return _without_known_header(data, base, encoding, source_column, source_keys, error)


def _without_known_header(
    data: bytes, base: str, encoding: str | None, source_column: str | None, source_keys: Set[str], error: NoHeader
) -> Table:
    try:
        if table := list_table(error.lines, base, source_column or "source"):
            return table
    except TimesWithoutHeader:
        # AudioSet's header is in a comment.
        with contextlib.suppress(UsageError):
            table = _with_unknown_header(data, encoding, error.lines, source_keys)
            if table and any(names_a_time(column_key(column)) for column in table.data.column_names):
                return table
        raise
    if not source_column and (table := _with_unknown_header(data, encoding, error.lines, source_keys)):
        return table
    advice = f"{naming_advice(source_column)} If the table has no header, add one."
    raise UsageError(f"{error}. {advice}" if error.lines else str(error)) from error


def _is_plain_list(text: str, base: str, score: HeaderScore) -> bool:
    """Whether the text starts with a source and has no header. A comment such as `# url` or `; audio` is none."""
    lines = numbered_lines(text[:_HEAD_CHARACTERS])
    first_lines = [line for _, line in itertools.islice(uncommented(lines, base), _HEAD_LINES)]
    if not first_lines or not (looks_like_source(first_lines[0]) or has_time_cells(first_lines[0])):
        return False
    # Only rows of several cells can have their header in a comment.
    has_cells = any(re.search(r"[,;|\t]", line) for line in first_lines)
    candidates = (
        [line for _, line in lines[:_HEAD_LINES] if re.search(r"\w.*[,;|\t]", line[:2000])] if has_cells else []
    )
    return not any(score(re.split(r"[,;|\t]", line)) for line in first_lines + candidates)


def _with_unknown_header(
    data: bytes, encoding: str | None, lines: list[tuple[int, str]], source_keys: Set[str]
) -> Table | None:
    """The table under a header that names no known source column, if there is one."""
    with contextlib.suppress(NoHeader):
        table = read_table(data, functools.partial(_score_without_source, source_keys), encoding)
        # A header further down than the first recording is only a row with an empty cell.
        first_row = min(table.lines, default=0)
        above = (cell for line, text in lines if line < first_row for cell in re.split(r"[,;\t]", text))
        if table.lines and not any(is_path_or_url(cell.strip()) for cell in above):
            return table
    return None


def _score(source_keys: Set[str], cells: Sequence[str]) -> int:
    if any(map(is_path_or_url, cells)) or not any(cells):
        return 0
    return 1 + sum(key in source_keys or key == "id" or names_a_time(key) for key in set(map(column_key, cells)))


def _score_with_source(source_keys: Set[str], cells: Sequence[str]) -> int:
    return _score(source_keys, cells) if source_keys & set(map(column_key, cells)) else 0


def _score_without_source(source_keys: Set[str], cells: Sequence[str]) -> int:
    is_data = any(is_youtube_id(cell) or cell.replace(".", "").isdigit() for cell in cells)
    return 0 if is_data else _score(source_keys, cells)
