"""Tell whether an audio file, on disk or in a bucket, is still the one that was transcribed."""

import os
import tempfile

from formats.corpus.measures import InputState
from formats.digests import file_sha256, stream_sha256
from formats.errors import RecordingError
from formats.manifest.sources import embedded_audio, is_cloud, is_local
from transforms.storage.buckets import CloudFlags
from transforms.storage.embedded_audio import copy_embedded
from transforms.storage.folder import Folder, StorageError


def input_state(path: str) -> InputState:
    """Return a local file's size in bytes and modification time, or nothing if it cannot be found."""
    try:
        state = os.stat(path)
    except (OSError, ValueError):
        return {}
    return {"size": state.st_size, "mtime_ns": state.st_mtime_ns}


def source_state(location: str, flags: CloudFlags) -> InputState:
    """Like `input_state`, for any source. An object in a bucket has a `version`, and a web page has no state."""
    if embedded := embedded_audio(location):
        # A row's size is not known without reading it, so its hash alone decides once the Parquet file changes.
        whole = source_state(embedded.file, flags)
        return {"size": 0, "version": f"{whole['size']}-{whole.get('version') or whole['mtime_ns']}"} if whole else {}
    if not is_cloud(location):
        return input_state(location) if is_local(location) else {}
    folder, name = Folder.holding(location, flags)
    try:
        size, version = folder.state(name)
    except (FileNotFoundError, StorageError):
        return {}
    return {"size": size, "version": version}


def input_version(state: InputState) -> str | None:
    """Return a string that changes whenever the file is written, or None for an empty state."""
    return state.get("version") or (str(state["mtime_ns"]) if "mtime_ns" in state else None)


def content_hash(location: str, flags: CloudFlags = ()) -> str | None:
    """Return the SHA-256 of a local file or an object in a bucket, or None if it cannot be read."""
    try:
        if embedded := embedded_audio(location):
            with tempfile.TemporaryFile() as file:
                copy_embedded(embedded, flags, file)
                file.seek(0)
                return stream_sha256(file)
        if not is_cloud(location):
            return file_sha256(location) if os.path.isfile(location) else None
        folder, name = Folder.holding(location, flags)
        with tempfile.TemporaryFile() as file:
            folder.copy_out(name, file)
            file.seek(0)
            return stream_sha256(file)
    except (OSError, RecordingError, StorageError):
        return None


def has_changed(path: str, known: InputState, flags: CloudFlags = ()) -> bool:
    """Return whether a file's content differs from `known`. One that was only touched, or is gone, has not changed."""
    now = source_state(path, flags)
    if not now or now.items() <= known.items():
        return False
    return now["size"] != known.get("size") or content_hash(path, flags) != known.get("sha256", "")
