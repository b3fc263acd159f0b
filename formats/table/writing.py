"""CSV that is safe to open in a spreadsheet, where a cell that starts with `=` would otherwise run."""

import csv
import io
import re
from collections.abc import Iterable, Mapping, Sequence

_FORMULA = re.compile(r"'*[=+\-@\t\r]")
_NUMBER = re.compile(r"-\d+(\.\d+)?(e-?\d+)?")


def csv_bytes(columns: Sequence[str], rows: Iterable[Mapping[str, object]]) -> bytes:
    """Encode rows as UTF-8 CSV, with the byte-order mark that Excel needs.

    A cell that would be a formula gets a leading apostrophe, which `read_table` removes.
    """
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_as_text, columns))
    writer.writerows([_as_text(row.get(name)) for name in columns] for row in rows)
    return text.getvalue().encode("utf-8-sig", "backslashreplace")


def _as_text(value: object) -> str:
    cell = "" if value is None else str(value).replace("\0", "")
    return "'" + cell if _FORMULA.match(cell) and not _NUMBER.fullmatch(cell) else cell
