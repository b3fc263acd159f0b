"""Playlists (M3U, PLS and XSPF) and plain lists of paths or URLs, as tables."""

import itertools
import os
import re
import urllib.parse
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from xml.etree import ElementTree

from formats.audio.media_files import is_media
from formats.errors import UsageError
from formats.manifest.sources import (
    is_cloud,
    is_web,
    is_youtube_url,
    looks_like_source,
    path_source,
    split_time_range,
)
from formats.table.delimited import numbered_lines
from formats.table.reading import Table, from_rows

_Entry = tuple[int, dict[str, str]]
"""A line or track number, and the cells by column."""

_COLUMNS = ("start", "end", "duration", "title", "artist", "album")
_VLC_COLUMNS = {"start-time": "start", "stop-time": "end", "run-time": "duration"}
_XSPF_COLUMNS = {"location": "source", "title": "title", "creator": "artist", "album": "album"}
_XML_BASE = "{http://www.w3.org/XML/1998/namespace}base"
_TIME = r"\.?\d(?:[\d:.,]| ?(?:h|min|ms|m|sec|s)(?![a-z]))*"
_TIMES = re.compile(rf"{_TIME}(?: ?- ?{_TIME})?")
_SEPARATORS = re.compile(r"[,;|\t]")


def playlist_table(text: str, base: str, source_column: str) -> Table | None:
    """An extended M3U or a PLS playlist, or None for other text. Relative paths start from `base`."""
    head = text[:20_000]
    if re.search(r"(?im)(^|\r)[ \t]*\[playlist\][ \t]*(\r|$)", head):
        return _table(_pls_entries(text, base), source_column)
    if re.search(r"(?im)(^|\r)[ \t]*#EXT(M3U|INF:|VLCOPT:)", head):
        return _table(_m3u_entries(text, base), source_column)
    return None


def xspf_table(data: bytes, base: str, source_column: str) -> Table | None:
    """An XSPF playlist, or None for other data. Its rows are numbered by track."""
    if not re.match(rb"(?s)[^\w<]*(<[?!][^>]*>\s*)*<playlist[\s>]", data[:2000].replace(b"\0", b"")):
        return None
    try:
        root = ElementTree.fromstring(data.lstrip(b" \t\r\n"))
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        raise UsageError(f"the XSPF playlist is not valid XML ({error})") from error
    entries = []
    for number, track in enumerate(root.iterfind("{*}trackList/{*}track"), 1):
        cells = {column: track.findtext(f"{{*}}{tag}", "").strip() for tag, column in _XSPF_COLUMNS.items()}
        if cells["source"]:
            folder = track.get(_XML_BASE) or root.get(_XML_BASE)
            uri = urllib.parse.urljoin(folder, cells["source"]) if folder else cells["source"]
            cells["source"] = _unquoted_path(uri, base, is_uri=True)
        else:
            cells["title"] = cells["title"] or "(no location)"
        for option in track.iterfind("{*}extension/{*}option"):
            cells |= _vlc_time(option.text or "")
        entries.append((number, cells))
    return _table(entries, source_column)


class TimesWithoutHeader(UsageError):
    """A list has times beside its sources, and no header to say what they are."""


def list_table(lines: Iterable[tuple[int, str]], base: str, source_column: str) -> Table | None:
    """A table from numbered lines that each hold a source, or None if the first does not.

    Comments follow yt-dlp's batch files. Raises `TimesWithoutHeader` if a line also holds times, since the second one
    could be an end or a duration.
    """
    rows: list[tuple[int, list[str]]] = []
    for line, text in uncommented(lines, base):
        if has_time_cells(text) and not _exists(text, base):
            raise TimesWithoutHeader(
                f"line {line} has a source and times, so the table needs a header. Add a first line that names its "
                "columns, such as source,start,end. If the whole line is one source, the header is just: source"
            )
        if not rows and not looks_like_source(split_time_range(text)[0]):
            return None
        rows.append((line, [_unquoted_path(text, base, is_uri=False)]))
    return from_rows([(0, [source_column]), *rows]) if rows else None


def uncommented(lines: Iterable[tuple[int, str]], base: str) -> Iterator[tuple[int, str]]:
    """Yield numbered lines without their comments. A `#` that is part of a file's name stays."""
    for line, text in lines:
        text = text.strip().lstrip("\ufeff")
        if text.startswith(("#", ";", "]")):
            if is_media(text) and _exists(text, base):
                yield line, f"./{text}"
            continue
        if "#" in text:
            heads = (text[: mark.start()] for mark in re.finditer(r"\s+#", text))
            head = next((head for head in heads if _is_whole_source(head, text)), None)
            if head and not _exists(text, base):
                text = head
        yield line, text


def _is_whole_source(head: str, line: str) -> bool:
    """Whether what follows `head` in `line` is a comment, and not the rest of a name such as `Prelude #1.wav`."""
    if is_web(head.lower()) or is_youtube_url(head) or is_media(split_time_range(head)[0].strip('"')):
        return True
    is_video_id = re.fullmatch(r"[\w-]{11}", head, re.ASCII) is not None
    return not is_media(line.strip('"')) and (is_video_id or line[len(head) :].lstrip().startswith("# "))


def has_time_cells(text: str) -> bool:
    """Whether a line looks like a table's row with a source and times, and not like one source."""
    text = split_time_range(text)[0]
    if _SEPARATORS.search(text):
        cells = [cell.strip(' "') for cell in _SEPARATORS.split(text.rstrip(",;|\t "))]
        is_time = [_TIMES.fullmatch(cell) is not None for cell in cells]
        first = cells[0]
        if is_web(first) and not is_media(first) and not is_youtube_url(first) and not re.search(r"\s", text):
            # Some sites put commas and numbers in their addresses.
            return is_time[-1] or any(map(all, itertools.pairwise(is_time)))
        if any(is_time) and any(map(looks_like_source, cells[:-1])):
            return looks_like_source(first) or not is_media(cells[-1])
        if all(is_time[:-1]) and looks_like_source(cells[-1]):
            return len(cells) > 2
    if " " not in text or is_media(text.strip('"')):
        return False
    starts = (gap.start() for gap in re.finditer(rf" +(?={_TIME}([ -]|$))", text))
    heads = (text[:start].strip('"') for start in starts)
    return any(is_media(head) or (" " not in head and looks_like_source(head)) for head in heads)


def _m3u_entries(text: str, base: str) -> list[_Entry]:
    entries = []
    cells: dict[str, str] = {}
    for line, raw in numbered_lines(text):
        content = raw.strip()
        directive, _, value = content.partition(":")
        directive = directive.upper()
        if directive in ("#EXT-X-TARGETDURATION", "#EXT-X-STREAM-INF"):
            raise UsageError(
                "this is an HLS playlist, which lists the segments of one stream. Give its URL as a source."
            )
        if directive == "#EXTINF":
            # Attributes before the title may have commas in quotes.
            cells["title"] = re.sub(r'^(?:"[^"]*"|[^,])*,?', "", value).strip()
        elif directive == "#EXTVLCOPT":
            cells |= _vlc_time(value)
        elif not content.startswith("#") or _exists(content, base):
            entries.append((line, cells | {"source": _unquoted_path(content, base, is_uri=True)}))
            cells = {}
    return entries


def _pls_entries(text: str, base: str) -> list[_Entry]:
    files: list[tuple[int, int, str]] = []
    titles: dict[int, str] = defaultdict(str)
    for line, content in numbered_lines(text):
        if match := re.fullmatch(r"(?i)(file|title)(\d{1,9})\s*=\s*(.*)", content.strip()):
            if match[1].lower() == "file":
                files.append((int(match[2]), line, match[3]))
            else:
                titles[int(match[2])] = match[3]
    return [
        (line, {"source": _unquoted_path(source, base, is_uri=True), "title": titles[number]})
        for number, line, source in sorted(files)
    ]


def _vlc_time(option: str) -> dict[str, str]:
    """The cell for an option such as `start-time=1.5`. To VLC, a stop time of 0 means the end."""
    name, _, value = option.strip().lstrip(":").partition("=")
    column, value = _VLC_COLUMNS.get(name.strip().lower()), value.strip().replace(",", ".")
    return {column: value} if column and value.strip("0.") else {}


def _unquoted_path(source: str, base: str, is_uri: bool) -> str:
    """Players disagree on whether paths are percent-encoded, so the spelling that exists wins.

    If neither does, as in a bucket, `is_uri` decides.
    """
    if "%" not in source or "://" in source or _exists(source, base):
        return source
    try:
        path = urllib.parse.unquote(source, errors="strict")
    except UnicodeDecodeError:
        return source
    return path if _exists(path, base) or (is_uri and " " not in source) else source


def _exists(path: str, base: str) -> bool:
    return not is_cloud(base) and os.path.exists(path_source(split_time_range(path)[0], base).location)


def _table(entries: Sequence[_Entry], source_column: str) -> Table:
    if not entries:
        raise UsageError("the playlist has no entries")
    for _, cells in entries:
        if "duration" in cells:
            cells.setdefault("start", "0")
    columns = [name for name in _COLUMNS if any(cells.get(name) for _, cells in entries)]
    rows = ((line, [cells.get(name, "") for name in ("source", *columns)]) for line, cells in entries)
    return from_rows([(0, [source_column, *columns]), *rows])
