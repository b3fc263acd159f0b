"""Copy a recording out of the Parquet file that holds it, on disk or in a bucket."""

import errno
import functools
import tempfile
import threading
from typing import IO

import pyarrow as pa

from formats.errors import RecordingError
from formats.manifest.sources import EmbeddedAudio
from formats.table.blobs import BlobReader
from transforms.storage.buckets import CloudFlags, FileState
from transforms.storage.folder import Folder, StorageError

_OPEN_FILES = 3
_lock = threading.Lock()


def copy_embedded(audio: EmbeddedAudio, flags: CloudFlags, target: IO[bytes]) -> None:
    """Write the audio's bytes to `target`. Raises `RecordingError` if they cannot be read.

    The Parquet files used last stay open, so a process downloads each only once if its rows come in order.
    """
    folder, name = Folder.holding(audio.file, flags)
    try:
        state = folder.state(name)
        with _lock:
            reader = _reader(folder, name, state)
        reader.copy_out(audio.column, audio.row, target)
    except FileNotFoundError as error:
        raise RecordingError("not_found", f"no such file: {audio.file}") from error
    except (StorageError, OSError, pa.ArrowException) as error:
        if getattr(error.__cause__ or error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
            raise StorageError(f"Cannot write in {tempfile.gettempdir()}: the disk is full.") from error
        if isinstance(error, StorageError):
            raise RecordingError("storage_error", str(error)) from error
        raise RecordingError("unreadable", f"cannot read row {audio.row} of {audio.file}: {error}") from error


def close_embedded() -> None:
    """Release the open Parquet files and their temporary copies, once no thread is reading them."""
    _reader.cache_clear()


@functools.lru_cache(_OPEN_FILES)
def _reader(folder: Folder, name: str, state: FileState) -> BlobReader:
    """`state` is in the cache's key so that a rewritten file is opened again."""
    if not folder.is_remote:
        return BlobReader(open(folder.path(name), "rb"))
    copy = tempfile.TemporaryFile()  # noqa: SIM115
    folder.copy_out(name, copy)
    return BlobReader(copy)
