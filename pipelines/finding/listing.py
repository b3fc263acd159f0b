"""List a playlist or a search through yt-dlp, without downloading."""

from collections.abc import Iterator, Mapping
from typing import Any

from formats.atomic import scratch_folder
from formats.manifest.ytdlp_lists import entry_row
from transforms.fetch.site_requests import asked_patiently, explained_errors
from transforms.fetch.web_download import read_cookies
from transforms.fetch.ytdlp_pool import YtDlpPool
from transforms.storage.buckets import CloudFlags
from transforms.work.activity import Stopwatch
from transforms.work.options import FetchOptions

_DEEPEST_NESTING = 4
# yt-dlp's names for the extractors whose pages are lists.
_LIST_ENDINGS = ("Tab", "Playlist", "Channel", "Album", "Set", "User", "Series", "Collection")


class Lister:
    def __init__(self, options: FetchOptions, flags: CloudFlags) -> None:
        self._options = options
        self._pool = YtDlpPool(options, read_cookies(options.cookies, flags) if options.cookies else None, lists=True)

    def list_into(self, found: dict[object, dict[str, str]], query: str, site_url: str) -> None:
        """Raises `RecordingError`, and leaves in `found` what was listed until then. `site_url` sets the pace."""
        stopwatch = Stopwatch(self._options.time_limit_s)

        def attempt() -> None:
            with (
                scratch_folder() as scratch,
                explained_errors(query, self._options, scratch),
                self._pool.borrow(scratch, lambda status: None, "youtube.com" in site_url) as downloader,
            ):
                page = downloader.extract_info(query, download=False, process=False)
                for place, entry in enumerate(_entries(downloader, page, 0)):
                    stopwatch.check()
                    found[place] = entry_row(entry) | {"site_id": str(entry.get("id") or "")}

        asked_patiently(site_url, self._options, stopwatch, attempt)


def _entries(downloader: Any, info: Mapping[str, Any] | None, depth: int) -> Iterator[Mapping[str, Any]]:
    """Pages of a long list are fetched as they are reached."""
    if not info:
        yield {}
    elif info.get("entries") is not None:
        entries = info["entries"]
        # A channel's videos are its own. A playlist's may be anyone's.
        is_channel = info.get("channel_id") and info.get("id") == info["channel_id"]
        inherited = {name: info[name] for name in ("uploader", "channel") if is_channel and info.get(name)}
        for entry in entries.getslice() if hasattr(entries, "getslice") else entries:
            for leaf in _entries(downloader, entry, depth + 1):
                yield (inherited if leaf else {}) | {name: value for name, value in leaf.items() if value is not None}
    elif _leads_to_a_list(info, depth):
        page = downloader.extract_info(info["url"], download=False, ie_key=info.get("ie_key"), process=False)
        yield from _entries(downloader, page, depth + 1) if page.get("_type", "video") != "video" else [page]
    elif depth and "formats" in info and not info.get("webpage_url"):
        # One of several players on a page has no address but its media's.
        yield {**info, "_type": "url", "url": info["formats"][-1]["url"]}
    else:
        yield info


def _leads_to_a_list(info: Mapping[str, Any], depth: int) -> bool:
    is_reference = info.get("_type") in ("url", "url_transparent") and depth < _DEEPEST_NESTING
    return is_reference and (not depth or str(info.get("ie_key")).endswith(_LIST_ENDINGS))
