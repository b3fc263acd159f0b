"""A pool of configured `YoutubeDL` objects."""

import contextlib
import io
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from transforms.fetch.setup_faults import SetupFaults
from transforms.work.options import FetchOptions

_LISTING_PARAMETERS = {
    # By default, a page that YouTube fails to send ends a list with only a warning.
    "extractor_args": {"youtube": {"raise_incomplete_data": ["true"]}},
    # Saves a second request for each playlist, which would add its private and deleted videos.
    "compat_opts": {"no-youtube-unavailable-videos"},
    # Makes a channel's other tabs links. By default they are opened first, and one that fails loses them all.
    "playlist_items": "0",
}

ProgressHook = Callable[[dict[str, Any]], None]


class YtDlpPool:
    """Setting up a `YoutubeDL` costs as much as transcribing several seconds, so idle ones are kept."""

    def __init__(self, options: FetchOptions, cookies: str | None, lists: bool = False) -> None:
        """With `lists`, a link to a video in a playlist means the playlist."""
        self._options, self._cookies, self._lists = options, cookies, lists
        self.setup_faults = SetupFaults()
        self._idle: list[tuple[Any, list[ProgressHook]]] = []

    @contextlib.contextmanager
    def borrow(self, folder: Path, on_progress: ProgressHook, uses_cache: bool) -> Iterator[Any]:
        """Lend a `YoutubeDL` that downloads into `folder`.

        One that fails is dropped, so that a retry starts with new connections and cookies.
        """
        try:
            downloader, hooks = self._idle.pop()
        except IndexError:
            downloader, hooks = self._start()
        hooks[:] = [on_progress]
        downloader.params["outtmpl"]["default"] = str(folder).replace("%", "%%") + "/audio.%(ext)s"
        downloader.params["cachedir"] = None if uses_cache else False
        try:
            yield downloader
        except BaseException:
            downloader.close()
            raise
        self._idle.append((downloader, hooks))

    def _start(self) -> tuple[Any, list[ProgressHook]]:
        from yt_dlp import YoutubeDL

        # yt-dlp has no way to remove a hook, so it gets one that calls whichever is current.
        hooks: list[ProgressHook] = []
        parameters = {
            "format": "bestaudio/best",
            "noplaylist": not self._lists,
            "extract_flat": "in_playlist",
            "playlistend": 2,
            "fixup": "never",
            "skip_unavailable_fragments": False,
            "fragment_retries": self._options.retries,
            "socket_timeout": self._options.stall_timeout_s,
            # Small fixed reads keep the progress hook running on a slow connection.
            "buffersize": 1 << 16,
            "noresizebuffer": True,
            "progress_hooks": [lambda status: hooks[0](status)],
            "proxy": self._options.proxy,
            # A copy, because yt-dlp rewrites its cookie file.
            "cookiefile": io.StringIO(self._cookies) if self._cookies else None,
            "logger": self.setup_faults,
            "color": "never",
            "noprogress": True,
        }
        if self._lists:
            parameters |= _LISTING_PARAMETERS
        return YoutubeDL(parameters), hooks
