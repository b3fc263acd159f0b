"""Bring a recording to this machine, for as long as it takes to decode it."""

import contextlib
import errno
import os
import threading
import unicodedata
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from formats.atomic import scratch_folder
from formats.audio.decoding import media_suffix
from formats.audio.media_files import is_media
from formats.digests import file_sha256
from formats.errors import RecordingError
from formats.manifest.sources import is_cloud, is_local, is_web, stem_of
from transforms.fetch.web_download import WebDownload, read_cookies
from transforms.fetch.ytdlp_pool import YtDlpPool
from transforms.storage.buckets import CloudFlags
from transforms.storage.folder import Folder, StorageError
from transforms.work.activity import Stopwatch
from transforms.work.options import FetchOptions
from transforms.work.task import Task


def kept_audio(folder: Folder) -> dict[str, str]:
    """The location of each recording in an audio folder, by its path without the suffix."""
    return {
        unicodedata.normalize("NFC", name[: name.rfind(".")]): folder.path(name)
        for name in sorted(folder.listing())
        if is_media(name)
    }


def input_state(path: str) -> dict[str, Any]:
    """What a later run needs to tell whether a local file has changed."""
    try:
        state = os.stat(path)
    except (OSError, ValueError):
        return {}
    return {"size": state.st_size, "mtime_ns": state.st_mtime_ns}


def has_changed(path: str, known: dict[str, Any]) -> bool:
    """A file that was only touched or copied has not changed; nor has one that is gone."""
    now = input_state(path)
    if not now or now.items() <= known.items():
        return False
    with contextlib.suppress(OSError):
        return now["size"] != known.get("size") or file_sha256(path) != known.get("sha256")
    return True


class Fetcher:
    def __init__(self, options: FetchOptions, flags: CloudFlags) -> None:
        self._options, self._cloud_flags = options, flags
        self._ytdlp = YtDlpPool(options, read_cookies(options.cookies, flags) if options.cookies else None)
        self._audio_dir = Folder.at(options.audio_dir, flags) if options.audio_dir else None
        # Several excerpts of one concert share its download.
        self._kept: dict[str, str] = {}
        self._keeping: dict[str, threading.Lock] = defaultdict(threading.Lock)

    @contextlib.contextmanager
    def local_copy(self, task: Task, stopwatch: Stopwatch) -> Iterator[str | Path]:
        if is_local(task.location):
            self._options.check_size(input_state(task.location).get("size"))
            yield task.location
            return
        with contextlib.ExitStack() as stack:
            try:
                scratch = stack.enter_context(scratch_folder())
            except OSError as error:
                raise StorageError(f"Cannot make the temporary folder {error.filename}: {error.strerror}.") from error
            yield (
                self._download(task, scratch, stopwatch)
                if is_web(task.location)
                else self._copy(task.location, scratch)
            )

    def _download(self, task: Task, scratch: Path, stopwatch: Stopwatch) -> str | Path:
        download = WebDownload(task, self._options, self._ytdlp, stopwatch)
        if not self._audio_dir:
            return download.into(scratch)
        with self._keeping[task.kept_name]:
            if kept := self._kept.get(task.kept_name):
                return self._copy(kept, scratch) if is_cloud(kept) else kept
            path = download.into(scratch)
            # An error page must not be kept, where later runs would take it for the recording.
            name = task.kept_name + media_suffix(path)
            self._audio_dir.copy_in(name, path)
            self._kept[task.kept_name] = self._audio_dir.path(name)
            return path

    def _copy(self, location: str, scratch: Path) -> Path:
        folder, name = Folder.holding(location, self._cloud_flags)
        path = scratch / f"audio{name.removeprefix(stem_of(name))}"
        try:
            self._options.check_size(folder.size(name))
            with path.open("wb") as file:
                folder.copy_out(name, file)
        except FileNotFoundError as error:
            raise RecordingError("not_found", f"no such object: {location}") from error
        except StorageError as error:
            if getattr(error.__cause__, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
                raise StorageError(f"Cannot write {path}: the disk is full.") from error
            raise RecordingError("storage_error", str(error)) from error
        return path
