"""Download one recording with yt-dlp."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from formats.audio.decoding import too_long
from formats.audio.excerpt import WHOLE
from formats.audio.site_facts import SiteFacts
from formats.errors import RecordingError, UsageError
from formats.manifest.sources import is_youtube
from formats.table.delimited import decode_text
from transforms.fetch.setup_faults import SETUP_REASON
from transforms.fetch.site_requests import explained_errors, with_retries
from transforms.fetch.ytdlp_pool import YtDlpPool
from transforms.storage.buckets import CloudFlags
from transforms.storage.folder import StorageError, read_file
from transforms.work.activity import Stopwatch
from transforms.work.options import FetchOptions
from transforms.work.task import Task

_DEEPEST_NESTING = 4
_COOKIE_LINE = re.compile(r"(#HttpOnly_)?[^#\t][^\t]*\t(TRUE|FALSE)\t[^\t]*\t(TRUE|FALSE)\t[\d.]*\t[^\t]*\t[^\t]*")


def read_cookies(location: str, flags: CloudFlags) -> str:
    """Return the well-formed lines of a cookies.txt file. yt-dlp would print any other line, with its secret."""
    try:
        lines = [line for line in decode_text(read_file(location, flags)).splitlines() if _COOKIE_LINE.fullmatch(line)]
    except FileNotFoundError as error:
        raise UsageError(f"No such cookies file: {location}") from error
    except StorageError:
        raise
    except UsageError:
        lines = []
    if not lines:
        raise UsageError(
            f"{location} holds no cookies in Netscape format. Export them from the browser as cookies.txt."
        )
    return "\n".join(["# Netscape HTTP Cookie File", *lines, ""])


@dataclass(frozen=True)
class WebDownload:
    """The download of `task.location`. Its methods raise `RecordingError`."""

    task: Task
    options: FetchOptions
    downloaders: YtDlpPool
    stopwatch: Stopwatch

    def into(self, folder: Path) -> Path:
        """Download into `folder`, and return the file."""
        return self.with_facts(folder)[0]

    def with_facts(self, folder: Path) -> tuple[Path, SiteFacts]:
        """Download into `folder`, and return the file with the site's metadata."""
        return with_retries(
            self.task.location, self.options, self.stopwatch, lambda: self._attempt(folder), self.task.earlier_reason
        )

    def _attempt(self, folder: Path) -> tuple[Path, SiteFacts]:
        try:
            return self._download(folder)
        except RecordingError as error:
            if error.reason != SETUP_REASON:
                raise
            # The rest of yt-dlp's message is about its own command line.
            detail = self.downloaders.setup_faults.explain(error.detail.partition(". Use --")[0])
            raise RecordingError(error.reason, detail) from None

    def _download(self, folder: Path) -> tuple[Path, SiteFacts]:
        self.stopwatch.check()
        location = self.task.location
        with (
            explained_errors(location, self.options, folder),
            self.downloaders.borrow(folder, self._on_progress, is_youtube(location)) as downloader,
        ):
            info = self._single_recording(downloader, downloader.extract_info(location, download=False))
            _use_safe_suffixes(info)
            info = downloader.process_ie_result(info, download=True)
        path = Path((info.get("requested_downloads") or [{}])[0].get("filepath") or folder)
        if not path.is_file():
            raise RecordingError("download_failed", "yt-dlp wrote no file")
        return path, SiteFacts.of(info)

    def _single_recording(self, downloader: Any, info: dict[str, Any]) -> dict[str, Any]:
        for _ in range(_DEEPEST_NESTING):
            if info.get("_type") in ("url", "url_transparent"):
                info = downloader.process_ie_result(info, download=False)
            elif len(entries := list(info.get("entries") or ())) == 1 and entries[0]:
                info = entries[0]
        if info.get("_type", "video") != "video":
            raise RecordingError(
                "playlist",
                "this is a playlist or a page of several recordings; "
                "`piano-corpus find --playlist URL` lists each as a row",
            )
        if info.get("is_live"):
            raise RecordingError("live", "this is a live stream; a later run takes it once it has ended")
        if self.task.excerpt == WHOLE and (info.get("duration") or 0) > self.options.max_hours * 3600:
            raise too_long(self.options.max_hours * 3600)
        self.options.check_size(info.get("filesize"))
        return info

    def _on_progress(self, status: dict[str, Any]) -> None:
        self.stopwatch.check()
        self.options.check_size(max(status.get("total_bytes") or 0, status.get("downloaded_bytes") or 0))


def _use_safe_suffixes(info: dict[str, Any]) -> None:
    """yt-dlp refuses to write `audio.php`. The decoder goes by content, so any other name will do."""
    from yt_dlp.utils import MEDIA_EXTENSIONS

    for described in (info, *(info.get("formats") or ())):
        if str(described.get("ext")).lower() not in (*MEDIA_EXTENSIONS.audio, *MEDIA_EXTENSIONS.video, "mhtml", "ts"):
            described["ext"] = "unknown_video"
