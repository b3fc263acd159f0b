"""Numbers and times as people type them."""

import math
import re
import unicodedata

from formats.errors import RecordingError

_TIME = re.compile(r"(?:(?:(\d+):)?(\d+):)?((?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eE][+-]?\d\d?)?)\s*s?")
_WORDS = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}
_MISSING = {"", "na", "n/a", "nan", "null", "none", "-"}


def parse_number(cell: str) -> float:
    """Read a number, a percentage, or yes or no. Returns NaN for an empty cell; raises `ValueError` for other text."""
    cell = cell.casefold()
    if cell in _MISSING:
        return math.nan
    if cell in _WORDS:
        return _WORDS[cell]
    return float(cell.rstrip("% ").replace(",", ".")) / (100 if cell.endswith("%") else 1)


def parse_time(cell: str, default: float) -> float:
    """Seconds from `90`, `90.5`, `90,5`, `1:30` or `1:02:30.5`, or `default` for an empty cell.

    Raises `RecordingError` for any other text.
    """
    if cell.casefold() in _MISSING:
        return default
    if re.fullmatch(r"[1-9]\d{0,2},\d{3}", cell):
        raise RecordingError(
            "bad_range", f"the time {cell!r} is ambiguous; write {cell.replace(',', '.')} or {cell.replace(',', '')}"
        )
    match = _TIME.fullmatch(_plain_digits(cell))
    if match:
        hours, minutes, seconds = (float((part or "0").replace(",", ".")) for part in match.groups())
        if not (match[2] and seconds >= 60) and not (match[1] and minutes >= 60):
            return hours * 3600 + minutes * 60 + seconds
    raise RecordingError("bad_range", f"{cell!r} is not a time; write seconds, m:ss or h:mm:ss")


def _plain_digits(cell: str) -> str:
    """Without a thousands separator, where a decimal mark or a space shows that it is one."""
    cell = unicodedata.normalize("NFKC", cell)
    return re.sub(r"^(\d{1,3})(?:[ ']|,(?=\d{3}\.)|\.(?=\d{3},))(?=\d{3}\b)", r"\1", cell)


def clock(seconds: float) -> str:
    """Format seconds as `m:ss`, or as `h:mm:ss` from an hour up."""
    minutes, second = divmod(round(seconds), 60)
    return f"{minutes // 60:,}:{minutes % 60:02}:{second:02}" if minutes >= 60 else f"{minutes}:{second:02}"
