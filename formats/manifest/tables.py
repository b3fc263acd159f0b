"""From a manifest's bytes to a table, whatever its format and whatever its columns are called."""

import contextlib
from collections.abc import Sequence

from formats.errors import UsageError
from formats.manifest.cue_sheet import cue_table
from formats.manifest.source_column import SOURCE_COLUMNS, naming_advice
from formats.manifest.sources import is_path_or_url, is_youtube_id, looks_like_source
from formats.manifest.time_columns import names_a_time
from formats.manifest.ytdlp_lists import archive_table, dump_table
from formats.table.delimited import decode_text
from formats.table.reading import NoHeader, Table, check_text_size, column_key, from_rows, is_text, read_table


def manifest_table(data: bytes, base: str, encoding: str | None, source_column: str | None) -> Table:
    if is_text(data):
        check_text_size(data)
        text = decode_text(data, encoding)
        if special := dump_table(text) or cue_table(text, base) or archive_table(text):
            return special
        del text
    sources = set(map(column_key, [source_column] if source_column else SOURCE_COLUMNS))

    def any_header_score(cells: Sequence[str]) -> int:
        if any(map(is_path_or_url, cells)) or not any(cells):
            return 0
        return 1 + sum(key in sources or key == "id" or names_a_time(key) for key in set(map(column_key, cells)))

    def header_score(cells: Sequence[str]) -> int:
        return any_header_score(cells) if sources & set(map(column_key, cells)) else 0

    def unnamed_header_score(cells: Sequence[str]) -> int:
        is_data = any(is_youtube_id(cell) or cell.replace(".", "").isdigit() for cell in cells)
        return 0 if is_data else any_header_score(cells)

    try:
        return read_table(data, header_score, encoding)
    except NoHeader as error:
        listed = [(line, [text]) for line, text in error.lines if not text.startswith("#")]
        first = listed[0][1][0].strip() if listed else ""
        if looks_like_source(first):
            return from_rows([(0, [source_column or "source"]), *listed])
        if not source_column:
            with contextlib.suppress(NoHeader):
                table = read_table(data, unnamed_header_score, encoding)
                # A header further down than the first recording is only a row with an empty cell.
                above = (text for line, text in error.lines if line < min(table.lines, default=0))
                if table.lines and not any(
                    is_path_or_url(cell.strip())
                    for text in above
                    for cell in text.replace("\t", ",").replace(";", ",").split(",")
                ):
                    return table
        raise UsageError(f"{error}. {naming_advice(source_column)}" if error.lines else str(error)) from error
