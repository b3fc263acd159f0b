"""A CSV table that belongs to the user: commands add rows to it, and never regenerate it.

The key of every row that was ever added is kept, as a digest, in `NAME.added` beside the table. A row that the user
has edited or deleted is therefore not added again. Deleting the table starts afresh.
"""

import contextlib
import csv
import io
import json
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

from formats.digests import text_digest
from formats.errors import UsageError
from formats.table.delimited import UnknownEncoding, decode_text
from formats.table.reading import column_key, read_table
from formats.table.writing import csv_bytes
from transforms.storage.buckets import CloudFlags
from transforms.storage.folder import Folder

Row = dict[str, str]

# Saving takes at most this share of the time.
_SAVING_SHARE = 0.05
_SEPARATORS = ",;\t|"


@dataclass
class _SavedRow:
    row: Row
    """The object in `GrowingManifest.rows`, which the caller may change."""
    cells: Row
    """What the file holds."""
    text: str
    comments: str = ""
    """The blank lines and comments that follow it."""


class GrowingManifest:
    """The table at `location`, which is made on the first `save` if it is not there.

    `columns` are those that the command writes; one that the file lacks is added once a row fills it.
    A file without `own_column` was not written by the command, and raises `UsageError`. `key` names the columns that
    identify a row, or is a function from a row to its key. `encoding` is tried if the file is not Unicode.

    `rows` holds the table as text, and may be changed in place. Rows that are not changed keep their exact text.
    """

    def __init__(
        self,
        location: str,
        flags: CloudFlags,
        columns: Sequence[str],
        own_column: str,
        key: Sequence[str] | Callable[[Row], Sequence[str]] = (),
        encoding: str | None = None,
    ) -> None:
        self._folder, self._name = Folder.holding(location, flags)
        self._location = location
        self._wanted_columns = list(columns)
        self._own_column = own_column
        self._key = key if callable(key) else lambda row: [row.get(name, "") for name in key]
        self._encoding = encoding
        self._due = 0.0

        self.rows: list[Row] = []
        self._saved: dict[int, _SavedRow] = {}
        self._data = b""
        self._columns: list[str] = []
        self._spellings: dict[str, str] = {}
        self._separator, self._line_end = ",", "\r\n"
        self._preamble, self._header, self._first_comments = "", "", ""
        self._saved_keys = self._read_keys()
        self._keys: set[str] = set()
        self._read()
        if self._data:
            self._keys |= self._saved_keys

    def knows(self, *key: str) -> bool:
        """Return whether a row with this key is in the table, or ever was."""
        return _digest(key) in self._keys

    def remember(self, *key: str) -> None:
        """Make `knows` true for a key, without adding a row."""
        self._keys.add(_digest(key))

    def add(self, rows: Iterable[Mapping[str, object]], after: Row | None = None) -> list[Row]:
        """Add the rows whose keys are new, and return them. Rows of one call may share a key.

        They go at the end, or after the row `after`.
        """
        as_text = ({name: "" if cell is None else str(cell) for name, cell in row.items()} for row in rows)
        new = [row for row in as_text if not self.knows(*self._key(row))]
        for row in new:
            self.remember(*self._key(row))
        place = len(self.rows)
        if new and after is not None:
            place = next((index + 1 for index, row in enumerate(self.rows) if row is after), place)
        self.rows[place:place] = new
        return new

    def save(self, only_if_due: bool = False) -> None:
        """Write the table, keeping any edits that the user has saved since it was read.

        With `only_if_due`, do nothing if the last save was recent, so that a loop can call this for each row.
        """
        started = time.monotonic()
        if only_if_due and started < self._due:
            return
        self._read()
        self._write()
        # After the table: a key without its row would keep that row out for ever.
        if self._keys != self._saved_keys:
            self._folder.write(self._keys_name, "".join(f"{key}\n" for key in sorted(self._keys)).encode())
            self._saved_keys = set(self._keys)
        self._due = started + (time.monotonic() - started) / _SAVING_SHARE

    @property
    def _keys_name(self) -> str:
        return f"{self._name}.added"

    def _read_keys(self) -> set[str]:
        return set((self._folder.read_if_there(self._keys_name) or b"").decode(errors="replace").split())

    def _read(self) -> None:
        """Take in the file if it has changed. Where the user and the caller changed one row, the user wins."""
        data = self._folder.read_if_there(self._name)
        if not data or data == self._data:
            self._data = data or b""
            return
        earlier_columns = self._columns
        earlier: dict[tuple[str, ...], list[_SavedRow]] = defaultdict(list)
        for saved in reversed(self._saved.values()):
            earlier[_cells(saved.cells, earlier_columns)].append(saved)
        unsaved = [row for row in self.rows if id(row) not in self._saved]

        found = self._parse(data)
        for saved in found:
            self.remember(*self._key(saved.cells))
            if unedited := earlier.get(_cells(saved.cells, earlier_columns)):
                saved.row = unedited.pop().row
                saved.row |= {name: cell for name, cell in saved.cells.items() if name not in saved.row}
        self._data = data
        self._saved = {id(saved.row): saved for saved in found}
        self.rows[:] = [saved.row for saved in found] + unsaved

    def _parse(self, data: bytes) -> list[_SavedRow]:
        """Return the file's rows, and note its columns and layout."""
        try:
            text = self._decode(data)
            lines = io.StringIO(text, newline="").readlines()
            header = _find_header(lines, self._own_column)
            table = read_table(text.encode(), lambda cells: _has_column(cells, self._own_column)) if header else None
        except UsageError as error:
            raise UsageError(f"Cannot add to {self._location}: {error}") from error
        if not header or not table:
            raise UsageError(f"{self._location} is there already, and is not this command's. Choose another --output.")

        header_line, self._separator = header
        self._line_end = "\n" if lines[header_line].endswith("\n") and "\r" not in lines[header_line] else "\r\n"
        if not lines[-1].endswith(("\r", "\n")):
            lines[-1] += self._line_end
        starts = [*(line - 1 for line in table.lines), len(lines)]
        self._columns = self._callers_names(table.data.column_names)
        self._spellings = dict(zip(self._columns, table.data.column_names, strict=True))
        self._preamble = "".join(lines[:header_line])
        self._header = lines[header_line]
        self._first_comments = "".join(lines[header_line + 1 : starts[0]])
        if len(self._columns) != len(_split(self._header, self._separator)):
            self._header = ""  # An empty column was dropped, so new rows would not line up with the file's.

        found = []
        for cells, start, next_start in zip(
            table.data.rename_columns(self._columns).to_pylist(), starts, starts[1:], strict=False
        ):
            end = start + len(io.StringIO(f"{' '.join(cells.values())}.", newline="").readlines())
            found.append(_SavedRow(dict(cells), cells, "".join(lines[start:end]), "".join(lines[end:next_start])))
        return found

    def _callers_names(self, names: Sequence[str]) -> list[str]:
        """The file's column names, spelt as the caller spells them. The user may have changed their case."""
        unmatched = {column_key(name): name for name in self._wanted_columns if name not in names}
        return [name if name in self._wanted_columns else unmatched.pop(column_key(name), name) for name in names]

    def _decode(self, data: bytes) -> str:
        with contextlib.suppress(UnknownEncoding):
            return decode_text(data)
        return decode_text(data, self._encoding)

    def _write(self) -> None:
        # A column that the user has deleted comes back only if there is something to put in it.
        missing = [name for name in self._wanted_columns if name not in self._columns]
        needed = [name for name in missing if not self._data or any(row.get(name) for row in self.rows)]
        columns = list(dict.fromkeys([*self._columns, *needed]))
        is_same_layout = bool(self._header) and columns == self._columns
        saved_rows = {}
        for row in self.rows:
            saved = self._saved.get(id(row))
            if not saved or not is_same_layout or saved.cells != row:
                saved = _SavedRow(row, dict(row), self._line(_cells(row, columns)), saved.comments if saved else "")
            saved_rows[id(row)] = saved
        header = self._header if is_same_layout else self._line([self._spellings.get(name, name) for name in columns])
        body = "".join(saved.text + saved.comments for saved in saved_rows.values())
        text = self._preamble + header + self._first_comments + body
        if not self._data or text != self._decode(self._data):
            # The byte order mark tells Excel that it is UTF-8.
            data = text.encode("utf-8-sig")
            self._folder.write(self._name, data)
            self._data = data
        self._columns, self._header, self._saved = columns, header, saved_rows

    def _line(self, cells: Sequence[str]) -> str:
        """One row in the file's own dialect, with formulas guarded as `csv_bytes` guards them."""
        guarded = _split(csv_bytes(cells, ()).decode("utf-8-sig"), ",")
        line = io.StringIO()
        csv.writer(line, delimiter=self._separator).writerow(guarded)
        return line.getvalue().removesuffix("\r\n") + self._line_end


def _digest(key: Sequence[str]) -> str:
    return text_digest(json.dumps(list(key)))


def _cells(row: Row, columns: Sequence[str]) -> tuple[str, ...]:
    return tuple("" if row.get(name) is None else str(row[name]) for name in columns)


def _split(line: str, separator: str) -> list[str]:
    return next(csv.reader(io.StringIO(line, newline=""), delimiter=separator), [])


def _has_column(cells: Sequence[str], name: str) -> bool:
    return column_key(name) in map(column_key, cells)


def _find_header(lines: Sequence[str], own_column: str) -> tuple[int, str] | None:
    """The index of the header's line, and its separator."""
    for index, line in enumerate(lines):
        if column_key(own_column) in column_key(line):
            for separator in _SEPARATORS:
                if _has_column(_split(line, separator), own_column):
                    return index, separator
    return None
