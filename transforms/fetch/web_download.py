"""Download one recording with yt-dlp."""

import re
import urllib.parse
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from formats.audio.decoding import too_long
from formats.audio.excerpt import WHOLE
from formats.errors import RecordingError, UsageError
from formats.manifest.sources import is_youtube
from formats.redaction import redacted
from formats.table.delimited import decode_text
from transforms.fetch.site_gate import gate_for
from transforms.fetch.ytdlp_errors import REFUSALS, RETRIED_AT_ONCE, classify
from transforms.fetch.ytdlp_pool import YtDlpPool
from transforms.storage.buckets import CloudFlags
from transforms.storage.folder import StorageError, read_file
from transforms.work.activity import Stopwatch
from transforms.work.options import FetchOptions
from transforms.work.task import Task

_COOKIE_LINE = re.compile(r"(#HttpOnly_)?[^#\t][^\t]*\t(TRUE|FALSE)\t[^\t]*\t(TRUE|FALSE)\t[\d.]*\t[^\t]*\t[^\t]*")


def read_cookies(location: str, flags: CloudFlags) -> str:
    """Only the well-formed lines, since yt-dlp prints any other, secret and all."""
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
    task: Task
    options: FetchOptions
    downloaders: YtDlpPool
    stopwatch: Stopwatch

    def into(self, folder: Path) -> Path:
        gate, attempt = gate_for(self.task.location, self.options), 0
        gate.enter(self.stopwatch)
        while True:
            try:
                path = self._attempt(folder)
            except RecordingError as error:
                if error.reason not in RETRIED_AT_ONCE or attempt == self.options.retries:
                    gate.report(error.reason in REFUSALS)
                    raise
                self.stopwatch.pause(self.options.backoff_s * 2**attempt)
                attempt += 1
            else:
                gate.report(was_refused=False)
                return path

    def _attempt(self, folder: Path) -> Path:
        from yt_dlp.utils import YoutubeDLError

        self.stopwatch.check()
        try:
            with self.downloaders.borrow(folder, self._on_progress, is_youtube(self.task.location)) as downloader:
                info = downloader.extract_info(self.task.location, download=False)
                info = self._single_recording(info)
                info = downloader.process_ie_result(info, download=True)
        except YoutubeDLError as error:
            message = re.sub(
                r"^ERROR: \s*|\s*\(caused by .*|; please report this issue.*", "", str(error), flags=re.DOTALL
            )
            if re.search(r"No space left|Disk quota|unable to (write|open for writing)", message, re.IGNORECASE):
                raise StorageError(f"Cannot write a download into {folder}: {self._scrubbed(message)}") from None
            raise RecordingError(classify(str(error)), self._scrubbed(message)) from None
        path = Path((info.get("requested_downloads") or [{}])[0].get("filepath") or folder)
        if not path.is_file():
            raise RecordingError("download_failed", "yt-dlp wrote no file")
        return path

    def _single_recording(self, info: dict[str, Any]) -> dict[str, Any]:
        if info.get("_type") in ("playlist", "multi_video"):
            raise RecordingError("playlist", "this is a playlist or a page of several recordings; list each as a row")
        if info.get("is_live"):
            raise RecordingError("live", "this is a live stream")
        if self.task.excerpt == WHOLE and (info.get("duration") or 0) > self.options.max_hours * 3600:
            raise too_long(self.options.max_hours * 3600)
        self.options.check_size(info.get("filesize"))
        return info

    def _on_progress(self, status: dict[str, Any]) -> None:
        self.stopwatch.check()
        self.options.check_size(max(status.get("total_bytes") or 0, status.get("downloaded_bytes") or 0))

    def _scrubbed(self, message: str) -> str:
        message = redacted(message)
        for url in filter(None, (self.task.location, self.options.proxy)):
            if password := urllib.parse.urlsplit(url if "://" in url else f"//{url}").password:
                message = message.replace(password, "***")
        return message
