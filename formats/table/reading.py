"""A table from CSV, TSV, xlsx, JSON, JSON Lines or Parquet. Text cells stay text."""

import datetime
import io
import itertools
import json
import re
import warnings
from array import array
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from formats.errors import UsageError
from formats.table.compression import decompressed
from formats.table.delimited import HeaderScore, NumberedRows, best_header, decode_text, numbered_lines, split_rows

MOST_ROWS = 5_000_000
PARQUET_SIGNATURE = b"PAR1"
_CELLS_AT_ONCE = 2048
_GUARD = r"'('*[=+\-@])"


def column_key(name: str) -> str:
    """Normalise a column name, so that `YouTube ID`, `youtube-id` and `youtubeId` are equal."""
    return re.sub(r"[\W_]+", "", name.casefold())


@dataclass(frozen=True)
class Table:
    """A user's table, whose columns are found however their names are spelled."""

    data: pa.Table
    lines: Sequence[int]
    """Where each row is in the file, for messages."""

    def name_of(self, *wanted: str) -> str | None:
        """The first of `wanted` that the table has, as the table spells it."""
        for key in map(column_key, wanted):
            found = [name for name in self.data.column_names if column_key(name) == key]
            if len(found) > 1:
                raise UsageError(f"the columns {found[0]!r} and {found[1]!r} have the same name; rename one")
            if found:
                return str(found[0])
        return None

    def text(self, *wanted: str) -> list[str]:
        """A column's trimmed cells; all empty if the table lacks it."""
        return list(self.cells(self.name_of(*wanted)))

    def first_text(self, *wanted: str) -> list[str]:
        """Like `text`, for a column that only describes: of two with one name, the first will do."""
        names = (name for key in map(column_key, wanted) for name in self.data.column_names if column_key(name) == key)
        return list(self.cells(next(names, None)))

    def cells(self, name: str | None) -> Iterator[str]:
        """Like `text`, as a stream, for a name as the table spells it."""
        if name is None:
            return itertools.repeat("", len(self.lines))
        pieces = (self.data[name].slice(start, _CELLS_AT_ONCE) for start in range(0, len(self.lines), _CELLS_AT_ONCE))
        return (_as_text(value).strip().strip("\u200b\ufeff") for piece in pieces for value in piece.to_pylist())


class NoHeader(UsageError):
    """No row looks like a header. `lines` holds the numbered lines that are not blank."""

    def __init__(self, lines: list[tuple[int, str]]) -> None:
        super().__init__(f"its first row is {lines[0][1][:200]!r}" if lines else "it is empty")
        self.lines = lines


def read_table(data: bytes, score: HeaderScore, encoding: str | None = None) -> Table:
    """Read a table, which may be compressed. `score` picks its header. Raises `UsageError` if it cannot be read.

    The content decides the format, since GiantMIDI's `.csv` files are not CSV.
    """
    data = decompressed(data)
    if data.startswith(PARQUET_SIGNATURE):
        try:
            check_row_count(pq.read_metadata(pa.BufferReader(data)).num_rows)
            table = pq.read_table(pa.BufferReader(data))
        except (pa.ArrowException, OSError) as error:
            raise UsageError(f"the Parquet file is damaged ({error})") from error
        return Table(table.replace_schema_metadata(), range(1, len(table) + 1))
    if data.startswith(b"PK\3\4"):
        return _from_workbook(data, score)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise UsageError("this is an old .xls or an encrypted workbook; save it as .xlsx or CSV")
    check_text_size(data)
    text = decode_text(data, encoding)
    if re.match(r'\s*(\[\s*)?\{\s*["}]', text):
        return _from_json(text)
    if rows := split_rows(text, score):
        return _unguarded(from_rows(rows)) if re.search(_GUARD, text) else from_rows(rows)
    raise NoHeader(numbered_lines(text))


def _unguarded(table: Table) -> Table:
    """Without the apostrophe that keeps a cell from being a formula."""
    columns = [pc.replace_substring_regex(column, f"^{_GUARD}", r"\1") for column in table.data.columns]
    return Table(pa.table(columns, names=table.data.column_names), table.lines)


def is_text(data: bytes) -> bool:
    """Whether uncompressed data is neither Parquet nor a workbook."""
    return not data.startswith((PARQUET_SIGNATURE, b"PK\3\4", b"\xd0\xcf\x11\xe0"))


def check_text_size(data: bytes) -> None:
    """Raise `UsageError` if text has too many lines, before any time is spent on parsing it."""
    is_indented_json = re.match(rb"\W*[\[{]\s*\n", data[:200])
    check_row_count(0 if is_indented_json else max(data.count(b"\n"), data.count(b"\r")) - 1)


def check_row_count(count: int) -> None:
    """Raise `UsageError` if `count` is over `MOST_ROWS`."""
    if count > MOST_ROWS:
        raise UsageError(f"it has {count:,} rows, and the limit is {MOST_ROWS:,}. Make several corpora of it.")


def from_rows(rows: NumberedRows) -> Table:
    """A table of text from numbered rows, the first being the header. Blank rows, comments and repeated headers go."""
    header = [name.strip() for name in rows[0][1]]
    width, lines, body = len(header), [], []
    for line, cells in rows[1:]:
        if not "".join(cells).strip() or cells == rows[0][1] or (len(cells) == 1 and cells[0].startswith("# ")):
            continue
        if "".join(cells[width:]).strip():
            raise UsageError(
                f"line {line} has {len(cells)} cells but the header has {width}; quote cells that hold the separator"
            )
        lines.append(line)
        body.append(cells if len(cells) == width else (cells + [""] * width)[:width])
    columns = {}
    for place, name in enumerate(header):
        cells = [row[place] for row in body]
        if name or any(cells):
            # A repeat keeps its key, so that `name_of` sees the clash if the column matters.
            name = name or f"column_{place + 1}"
            while name in columns:
                name += "_"
            columns[name] = pa.array(cells, pa.string())
    return Table(pa.table(columns), array("q", lines))


def _as_text(value: Any) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, float):
        return "" if value != value else str(int(value)) if value.is_integer() else repr(value)
    if isinstance(value, datetime.timedelta):
        return _as_text(value.total_seconds())
    if isinstance(value, bytes):
        return value.decode("utf-8", "backslashreplace")
    if isinstance(value, dict | list):
        return json.dumps(value, ensure_ascii=False, default=_as_text)
    return "" if value is None else str(value)


def _from_json(text: str) -> Table:
    try:
        document = json.loads(text)
    except ValueError:
        document = None
    if isinstance(document, dict) and document and all(isinstance(column, dict) for column in document.values()):
        # MAESTRO v3's layout: {column: {row: value}}.
        labels = dict.fromkeys(label for column in document.values() for label in column)
        document = [{name: column.get(label) for name, column in document.items()} for label in labels]
    if document is None:
        numbered = [(line, _json_line(line, content)) for line, content in numbered_lines(text)]
    else:
        numbered = list(enumerate(document if isinstance(document, list) else [document], 1))
    for line, record in numbered:
        if not isinstance(record, dict):
            raise UsageError(f"entry {line} is not a JSON object")
    check_row_count(len(numbered))
    names = dict.fromkeys(name for _, record in numbered for name in record)
    columns = {name: _json_column([record.get(name) for _, record in numbered]) for name in names}
    return Table(pa.table(columns), [line for line, _ in numbered])


def _json_line(line: int, content: str) -> Any:
    try:
        return json.loads(content)
    except ValueError as error:
        raise UsageError(f"line {line} is not valid JSON ({error})") from error


def _json_column(values: list[Any]) -> pa.Array:
    """Nested or mixed values become their JSON text, which any Parquet file can hold."""
    kinds = {type(value) for value in values if value is not None}
    if kinds <= {int, float} or kinds == {bool}:
        try:
            return pa.array(values)
        except (pa.ArrowException, OverflowError):
            pass
    texts = (None if value is None else _as_text(value).encode("utf-8", "backslashreplace") for value in values)
    return pa.array(texts, pa.string())


def _from_workbook(data: bytes, score: HeaderScore) -> Table:
    import openpyxl

    try:
        with warnings.catch_warnings(action="ignore"):
            workbook = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            sheets = {}
            for sheet in workbook.worksheets:
                sheet.reset_dimensions()
                if sheet.sheet_state == "visible":
                    sheets[sheet.title] = [[_shown(cell) for cell in row] for row in sheet.iter_rows()]
    except Exception as error:  # Zip, XML and openpyxl each have errors of their own.
        raise UsageError(f"this is not a readable .xlsx workbook ({error})") from error
    headed = {title: index for title, rows in sheets.items() if (index := best_header(rows, score)) is not None}
    if len(headed) > 1:
        raise UsageError(f"the sheets {', '.join(map(repr, headed))} each hold a table; keep one")
    for title, index in headed.items():
        width = max(map(len, sheets[title]))
        return from_rows([(line, row + [""] * (width - len(row))) for line, row in enumerate(sheets[title], 1)][index:])
    first = next(iter(sheets.values()), [])
    raise NoHeader([(line, ", ".join(filter(None, row))) for line, row in enumerate(first, 1) if any(row)])


def _shown(cell: Any) -> str:
    """A cell as its user sees it: Excel stores 007 as 7, and 1:30 as an hour and a half."""
    value, style = cell.value, (cell.number_format or "").lower()
    if isinstance(value, datetime.time):
        value = datetime.datetime.combine(datetime.date.min, value) - datetime.datetime.min
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        clock = f"{minutes // 60:.0f}:{minutes % 60:02.0f}"
        return f"{clock}:{seconds:06.3f}".removesuffix(".000") if "s" in style else clock
    if isinstance(value, datetime.datetime) and "h" not in style:
        return value.date().isoformat()
    return _as_text(value).zfill(len(style)) if isinstance(value, int) and set(style) == {"0"} else _as_text(value)
