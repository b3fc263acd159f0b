"""Local files that are either whole or absent, and scratch space that a killed process does not keep."""

import contextlib
import os
import re
import shutil
import socket
import tempfile
import time
import uuid
from collections.abc import Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import IO

import psutil

from formats.digests import text_digest

_HOST = text_digest(socket.gethostname())[:8]
_PARTIAL_NAME = re.compile(r"\.piano-corpus-(\w{8})-(\d+)-\w+\.partial")
# A process on another machine cannot be queried, so its leftovers are deleted by age.
_ABANDONED_AFTER_S = 24 * 3600
# A journalling file system commits concurrent flushes together.
_SYNC_THREADS = 8


def _partial_name() -> str:
    return f".piano-corpus-{_HOST}-{os.getpid()}-{uuid.uuid4().hex}.partial"


@contextlib.contextmanager
def atomic_file(path: str | os.PathLike[str], durable: bool = True) -> Iterator[IO[bytes]]:
    """Yield a file that appears at `path` once it is complete. With `durable`, it is flushed to the disk first.

    Writers may race: each fills a file of its own, and the last rename wins.
    """
    folder = os.path.dirname(path) or "."
    os.makedirs(folder, exist_ok=True)
    partial = os.path.join(folder, _partial_name())
    try:
        with open(partial, "wb") as file:
            yield file
            if durable:
                file.flush()
                os.fsync(file.fileno())
        os.replace(partial, path)
    except BaseException:
        with contextlib.suppress(OSError):
            os.unlink(partial)
        raise


def write_atomically(path: str | os.PathLike[str], data: bytes, durable: bool = True) -> None:
    """Write `data` through `atomic_file`."""
    with atomic_file(path, durable) as file:
        file.write(data)


def create_atomically(path: str | os.PathLike[str], data: bytes, durable: bool = True) -> bool:
    """Write a file unless it exists, and return whether it was written. Of racing writers, exactly one succeeds."""
    partial = os.path.join(os.path.dirname(path) or ".", _partial_name())
    try:
        write_atomically(partial, data, durable)
        try:
            os.link(partial, path)
        except FileExistsError:
            return False
        except OSError:
            return _create_without_link(partial, path)
        return True
    finally:
        with contextlib.suppress(OSError):
            os.unlink(partial)


def _create_without_link(partial: str, path: str | os.PathLike[str]) -> bool:
    """For file systems with no hard links, such as exFAT. The file is empty for a moment."""
    try:
        os.close(os.open(path, os.O_CREAT | os.O_EXCL | os.O_WRONLY))
    except FileExistsError:
        return False
    os.replace(partial, path)
    return True


def sync_files(paths: Collection[str]) -> None:
    """Flush these files, and the folders that list them, to the disk. Missing ones are skipped."""
    # Windows flushes only a file that is open for writing, and cannot open a folder.
    mode = os.O_RDWR if os.name == "nt" else os.O_RDONLY

    def sync(some: list[str]) -> None:
        for path in some:
            with contextlib.suppress(OSError):
                descriptor = os.open(path, mode)
                try:
                    os.fsync(descriptor)
                finally:
                    os.close(descriptor)

    everything = [*paths, *{os.path.dirname(path) for path in paths}]
    with ThreadPoolExecutor(_SYNC_THREADS) as pool:
        list(pool.map(sync, (everything[start::_SYNC_THREADS] for start in range(_SYNC_THREADS))))


@contextlib.contextmanager
def scratch_folder() -> Iterator[Path]:
    """Yield a private temporary folder. If the process is killed, `remove_leftovers` deletes it later."""
    folder = Path(tempfile.gettempdir(), _partial_name())
    folder.mkdir(mode=0o700)
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def remove_leftovers(folder: str | os.PathLike[str], own_too: bool = False) -> None:
    """Remove the partial files and scratch folders of processes that have died."""
    for path in Path(folder).glob(".piano-corpus-*.partial"):
        with contextlib.suppress(OSError):
            if (match := _PARTIAL_NAME.fullmatch(path.name)) and _is_abandoned(path, match[1], int(match[2]), own_too):
                shutil.rmtree(path) if path.is_dir() else path.unlink()


def _is_abandoned(path: Path, host: str, pid: int, own_too: bool) -> bool:
    if host != _HOST:
        return time.time() - path.stat().st_mtime > _ABANDONED_AFTER_S
    if pid == os.getpid():
        return own_too
    try:
        # A killed worker keeps its pid until its parent collects it.
        return bool(psutil.Process(pid).status() == psutil.STATUS_ZOMBIE)
    except psutil.Error as error:
        return isinstance(error, psutil.NoSuchProcess)
