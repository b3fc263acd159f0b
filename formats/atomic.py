"""Local files that are either whole or absent, and scratch space that a killed process does not keep."""

import contextlib
import os
import re
import shutil
import socket
import tempfile
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import psutil

from formats.digests import text_digest

_HOST = text_digest(socket.gethostname())[:8]
_PARTIAL_NAME = re.compile(r"\.piano-corpus-(\w{8})-(\d+)-\w+\.partial")
# Whether another machine's process lives cannot be asked, so its leftovers go by age.
_ABANDONED_AFTER_S = 24 * 3600


def _partial_name() -> str:
    return f".piano-corpus-{_HOST}-{os.getpid()}-{uuid.uuid4().hex}.partial"


@contextlib.contextmanager
def atomic_file(path: str | os.PathLike[str], durable: bool = True) -> Iterator[IO[bytes]]:
    """Writers may race: each fills a file of its own, and the last rename wins."""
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
    with atomic_file(path, durable) as file:
        file.write(data)


@contextlib.contextmanager
def scratch_folder() -> Iterator[Path]:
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
    return own_too if pid == os.getpid() else not psutil.pid_exists(pid)
