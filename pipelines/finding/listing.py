"""List a playlist or a search through yt-dlp, without downloading."""

import contextlib
import datetime
import functools
import urllib.parse
from collections import deque
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from formats.atomic import scratch_folder
from formats.errors import RecordingError
from formats.manifest.sources import is_web, is_youtube_url
from formats.manifest.ytdlp_lists import entry_row
from transforms.fetch.site_requests import explained_errors, with_retries
from transforms.fetch.web_download import read_cookies
from transforms.fetch.ytdlp_pool import YtDlpPool
from transforms.storage.buckets import CloudFlags
from transforms.work.activity import Stopwatch
from transforms.work.options import FetchOptions

YOUTUBE = "https://www.youtube.com/"
DETAIL_COLUMNS = ("upload_date", "description")

_DEEPEST_NESTING = 4
# yt-dlp's names for the extractors whose pages are lists.
_LIST_ENDINGS = ("Tab", "Playlist", "Channel", "Album", "Set", "User", "Series", "Collection")
# YouTube gives these titles to the videos that it no longer shows.
_PLACEHOLDER_TITLES = {"[Private video]": "private", "[Deleted video]": "deleted", "[Unavailable video]": "deleted"}
_UNFINISHED = {"is_upcoming": "upcoming", "is_live": "live now"}
# YouTube's own limit. A feed may hold whole pages, which spreadsheets and CSV readers refuse.
_LONGEST_DESCRIPTION = 5000

Entry = Mapping[str, Any]


class _List(NamedTuple):
    url: str
    site_url: str
    extractor: str | None = None
    depth: int = 0
    channel_id: str | None = None
    """The channel whose page links to this list."""


class Lister:
    """Lists pages with the downloader's cookies, proxy, rate limit and retries."""

    def __init__(self, options: FetchOptions, flags: CloudFlags) -> None:
        self._options = options
        self._pool = YtDlpPool(options, read_cookies(options.cookies, flags) if options.cookies else None, lists=True)

    def list_into(
        self,
        found: dict[object, dict[str, str]],
        query: str,
        site_url: str,
        failures: list[tuple[str, RecordingError]] | None = None,
    ) -> None:
        """Add a row to `found` for each entry of the URL or search `query`, and of the lists that a URL links to.

        An entry that cannot be downloaded has an empty `source`, and says why in `left_out`. `site_url` chooses the
        rate limit. A list that fails keeps the entries listed so far, and does not stop the others. Its URL and error
        are added to `failures`; without that, the first `RecordingError` is raised at the end.
        """
        stopwatch = Stopwatch(self._options.time_limit_s)
        errors = [] if failures is None else failures
        waiting = deque([_List(query, site_url)])
        seen = {query}
        while waiting:
            page = waiting.popleft()
            linked: list[_List] = []
            try:
                request = functools.partial(self._list_page, page, found, linked, stopwatch)
                with_retries(page.site_url, self._options, stopwatch, request)
            except RecordingError as error:
                errors.append((page.url, error))
            # A playlist among search results is not a recording of the work.
            for link in linked if is_web(query) else ():
                if link.url not in seen and link.depth <= _DEEPEST_NESTING:
                    seen.add(link.url)
                    waiting.append(link)
        if errors and failures is None:
            raise errors[0][1]

    def _list_page(
        self, page: _List, found: dict[object, dict[str, str]], linked: list[_List], stopwatch: Stopwatch
    ) -> None:
        with (
            scratch_folder() as scratch,
            explained_errors(page.url, self._options, scratch),
            self._pool.borrow(scratch, lambda status: None, page.site_url == YOUTUBE) as downloader,
        ):
            info = _resolve(downloader, page)
            channel_id = _channel_id(info) or page.channel_id
            if page.channel_id not in (None, channel_id):
                return  # A channel that this one recommends.
            if info.get("entries") is None and (playlist := _playlist_url(page.url)):
                # yt-dlp falls back to the video alone if its page does not show the playlist.
                linked.append(_List(playlist, YOUTUBE, depth=page.depth + 1))
            for place, entry in enumerate(_entries(info, is_nested=False)):
                stopwatch.check()
                if not _is_list(entry):
                    found[page.url, place] = self._row(entry)
                elif not channel_id or _channel_id(entry) in (None, channel_id):
                    url = entry["url"]
                    linked.append(_List(url, site_of(url), entry.get("ie_key"), page.depth + 1, channel_id))

    def _row(self, entry: Entry) -> dict[str, str]:
        row = entry_row(entry) | {
            "site_id": str(entry.get("id") or ""),
            "upload_date": _upload_date(entry),
            "description": str(entry.get("description") or "").strip()[:_LONGEST_DESCRIPTION],
        }
        left_out = _PLACEHOLDER_TITLES.get(row["title"]) or _UNFINISHED.get(str(entry.get("live_status")))
        # With cookies, a private video that shows its title is the user's own.
        if entry.get("availability") == "private" and not self._options.cookies:
            left_out = "private"
        if not row["source"]:
            left_out = "without an address"
        elif _is_on_youtube(row["source"]) and not entry.get("id") and not is_youtube_url(row["source"]):
            left_out = "not a recording"
        return row | {"source": "", "left_out": left_out} if left_out else row


def site_of(url: str) -> str:
    """Return the URL whose rate limit `url` shares. All of YouTube's hosts share one."""
    return YOUTUBE if _is_on_youtube(url) else url


def _is_on_youtube(url: str) -> bool:
    with contextlib.suppress(ValueError):
        return f".{urllib.parse.urlsplit(url).hostname}".endswith((".youtube.com", ".youtu.be"))
    return False


def _playlist_url(url: str) -> str | None:
    """The address of the playlist that a YouTube link names, if it names one."""
    ids = urllib.parse.parse_qs(urllib.parse.urlsplit(url).query).get("list") if _is_on_youtube(url) else None
    return f"{YOUTUBE}playlist?list={urllib.parse.quote(ids[0])}" if ids else None


def _resolve(downloader: Any, page: _List) -> Entry:
    """Extract a page, following redirects from one extractor to another. Its entries are fetched lazily."""
    info: Entry = {"_type": "url", "url": page.url, "ie_key": page.extractor}
    for _ in range(_DEEPEST_NESTING):
        if _is_link(info):
            info = downloader.extract_info(info["url"], download=False, ie_key=info.get("ie_key"), process=False) or {}
    return info


def _entries(info: Entry | None, is_nested: bool) -> Iterator[Entry]:
    """Flatten the lists that `info` holds. One that fails, such as a channel's tab, does not stop the others."""
    from yt_dlp.utils import YoutubeDLError

    if not info:
        yield {}
    elif (entries := info.get("entries")) is not None:
        # A channel's videos are its own. A playlist's may be anyone's.
        inherited = {name: info[name] for name in ("uploader", "channel") if _channel_id(info) and info.get(name)}
        errors = []
        for entry in entries.getslice() if hasattr(entries, "getslice") else entries:
            try:
                for leaf in _entries(entry, is_nested=True):
                    yield inherited | {name: value for name, value in leaf.items() if value is not None}
            except YoutubeDLError as error:
                errors.append(error)
        if errors:
            raise errors[0]
    elif is_nested and "formats" in info and not info.get("webpage_url"):
        # One of several players on a page has no address but its media's.
        yield {**info, "_type": "url", "url": info["formats"][-1]["url"]}
    else:
        yield info


def _channel_id(info: Entry) -> str | None:
    """None unless `info` is a channel, or a link to one."""
    channel_id: str | None = info.get("channel_id")
    return channel_id if channel_id and info.get("id") == channel_id else None


def _is_link(info: Entry) -> bool:
    return info.get("_type") in ("url", "url_transparent")


def _is_list(entry: Entry) -> bool:
    if not _is_link(entry):
        return False
    if not entry.get("ie_key") and _is_on_youtube(entry["url"]):
        # A shelf of a channel's home page names no extractor.
        from yt_dlp.extractor import get_info_extractor

        return bool(get_info_extractor("YoutubeTab").suitable(entry["url"])) and not is_youtube_url(entry["url"])
    return str(entry.get("ie_key")).endswith(_LIST_ENDINGS)


def _upload_date(entry: Entry) -> str:
    """As YYYY-MM-DD in UTC, or empty."""
    with contextlib.suppress(ValueError, TypeError, OverflowError, OSError):
        if entry.get("upload_date"):
            return datetime.date.fromisoformat(entry["upload_date"]).isoformat()
        return datetime.datetime.fromtimestamp(entry.get("timestamp", ""), datetime.UTC).date().isoformat()
    return ""
