"""yt-dlp's own lists as tables: its JSON dumps, and its download archives."""

import json
import re
from collections.abc import Iterator, Mapping
from typing import Any

from formats.table.delimited import numbered_lines
from formats.table.reading import Table, from_rows

ENTRY_COLUMNS = ("source", "title", "duration", "uploader", "licence")

_ARCHIVE_LINE = re.compile(r"([a-z][a-z0-9]*) ([\w:-][^\s,;]*)")
_PAGES = {
    "youtube": "https://www.youtube.com/watch?v={}",
    "vimeo": "https://vimeo.com/{}",
    "dailymotion": "https://www.dailymotion.com/video/{}",
    "soundcloud": "https://api.soundcloud.com/tracks/{}",
    "bilibili": "https://www.bilibili.com/video/{}",
    "niconico": "https://www.nicovideo.jp/watch/{}",
    "archiveorg": "https://archive.org/details/{}",
}


def entries_of(info: Mapping[str, Any] | None) -> Iterator[Mapping[str, Any]]:
    """Yield the videos in a yt-dlp info dictionary, through any nested playlists. An unreadable one is empty."""
    if isinstance(info, Mapping) and info.get("entries") is not None:
        for entry in info["entries"]:
            yield from entries_of(entry)
    else:
        yield info if isinstance(info, Mapping) else {}


def entry_row(entry: Mapping[str, Any]) -> dict[str, str]:
    """Return the `ENTRY_COLUMNS` of a yt-dlp entry.

    The source is its page where possible: a fully extracted entry's `url` is the media's, which soon expires.
    """
    is_reference = entry.get("_type") in ("url", "url_transparent")
    shares_a_page = "playlist_index" in entry and entry.get("extractor_key") in ("Generic", "HTML5MediaEmbed")
    url = entry.get("url") if is_reference or shares_a_page else entry.get("webpage_url") or entry.get("url")
    url = str(url or entry.get("webpage_url") or "").partition("#__youtubedl_smuggle=")[0]
    if url and "://" not in url and (page := _PAGES.get(str(entry.get("ie_key")).lower())):
        url = page.format(url)
    cells = (
        url,
        entry.get("title"),
        entry.get("duration"),
        entry.get("uploader") or entry.get("channel"),
        entry.get("license"),
    )
    return {name: "" if cell is None else str(cell) for name, cell in zip(ENTRY_COLUMNS, cells, strict=True)}


def dump_table(text: str) -> Table | None:
    """Read the output of yt-dlp's `-J`, or of `-j`, which has one video on each line. None for any other text."""
    if not re.match(r"\s*\{", text) or not re.search(r'"(entries|webpage_url)"\s*:', text):
        return None
    decoder, documents, position = json.JSONDecoder(), [], 0
    try:
        while start := re.compile(r"\S").search(text, position):
            document, position = decoder.raw_decode(text, start.start())
            documents.append(document)
    except ValueError:
        return None
    # A flat entry is an ordinary row already, with its `url` and its `id`.
    if not all(
        isinstance(each, dict)
        and ("formats" in each or isinstance(each.get("entries"), list) or each.get("_type") == "video")
        for each in documents
    ):
        return None
    rows = [list(entry_row(entry).values()) for document in documents for entry in entries_of(document)]
    return from_rows(
        list(enumerate([list(ENTRY_COLUMNS), *(row if any(row) else ["", "(unavailable)"] for row in rows)]))
    )


def archive_table(text: str) -> Table | None:
    """Read a download archive, whose lines name a site and an id. None for any other text.

    A row fails if its site has no known address.
    """
    if not _ARCHIVE_LINE.fullmatch(text[:300].strip().partition("\n")[0].strip()):
        return None
    matches = [(line, _ARCHIVE_LINE.fullmatch(content.strip())) for line, content in numbered_lines(text)]
    pairs = [(line, match[1], match[2]) for line, match in matches if match]
    if len(pairs) < len(matches) or not any(site in _PAGES for _, site, _ in pairs) or pairs[0][2] in ("id", "url"):
        return None
    rows = [(line, [_PAGES.get(site, f"{site}://{{}}").format(name)]) for line, site, name in pairs]
    return from_rows([(0, ["source"]), *rows])
