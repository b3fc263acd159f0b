"""Find or download weights files. Nothing here imports torch."""

import base64
import http.client
import os
import re
import time
import urllib.parse
import urllib.request
from collections.abc import Callable
from pathlib import Path
from typing import IO

from filelock import FileLock
from platformdirs import user_cache_path
from tqdm import tqdm

from formats.atomic import atomic_file
from formats.digests import file_sha256, text_digest
from formats.errors import UsageError
from formats.redaction import redacted

PAPER_URL = "https://zenodo.org/record/4034264/files/CRNN_note_F1%3D0.9677_pedal_F1%3D0.9186.pth?download=1"
PAPER_SHA256 = "c3fa9730725bf4a762f1c14bc80cd5986eacda01b026f5a4a2525cd607876141"
MIRROR_VARIABLE = "PIANO_CORPUS_CHECKPOINT_URL"
CACHE_VARIABLE = "PIANO_CORPUS_CACHE"

_AUTHORS_COPY = "~/piano_transcription_inference_data/note_F1=0.9677_pedal_F1=0.9186.pth"
_TIMEOUT_S = 15
_RETRIES, _FIRST_WAIT_S = 3, 1.0
_TRANSIENT_STATUSES = (408, 429, 500, 502, 503, 504)
_USER_AGENT = "piano-corpus (downloading model weights)"


class WeightsUnavailable(UsageError):
    """The file could not be fetched, or is not the one expected."""


def paper_checkpoint() -> Path:
    """Return the path of the authors' checkpoint: their package's copy, else the cached one, else a download."""
    authors_copy = Path(_AUTHORS_COPY).expanduser()
    if authors_copy.is_file() and file_sha256(authors_copy) == PAPER_SHA256:
        return authors_copy
    try:
        return download_weights(os.environ.get(MIRROR_VARIABLE) or PAPER_URL, PAPER_SHA256)
    except WeightsUnavailable as error:
        raise WeightsUnavailable(
            f"{error} Set {MIRROR_VARIABLE} to a mirror of the paper's checkpoint, pass a copy of it as "
            "--model PATH, or use --model compact."
        ) from error


def download_weights(url: str, sha256: str | None = None) -> Path:
    """Return the path of the cached copy of `url`, downloading it first if need be."""
    return cached_weights(url, sha256, lambda file: _download(url, file))


def cached_weights(source: str, sha256: str | None, fetch: Callable[[IO[bytes]], object]) -> Path:
    """Return the path of the cached copy of `source`, which `fetch` writes to an open file if it is absent.

    Of several concurrent processes, one fetches and the others wait. Raises `WeightsUnavailable`.
    """
    folder = Path(os.environ.get(CACHE_VARIABLE) or user_cache_path("piano-corpus"))
    path = folder / f"{sha256 or text_digest(source)}.weights"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with FileLock(path.with_suffix(".lock")):
            if not path.exists() or (sha256 and file_sha256(path) != sha256):
                with atomic_file(path) as file:
                    fetch(file)
                    file.flush()
                    if sha256 and (found := file_sha256(file.name)) != sha256:
                        raise WeightsUnavailable(f"{redacted(source)} has SHA-256 {found}, not {sha256}.")
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise WeightsUnavailable(redacted(f"Cannot fetch {source} into {folder}: {error}.")) from error
    return path


def _download(url: str, file: IO[bytes]) -> None:
    """Resume after a broken connection. A host that has never answered is not retried."""
    version, failures, furthest, has_answered = "", 0, 0, False
    while True:
        try:
            with urllib.request.urlopen(_request(url, file.tell(), version), timeout=_TIMEOUT_S) as response:
                has_answered, version = (
                    True,
                    response.headers.get("ETag") or response.headers.get("Last-Modified") or "",
                )
                return _receive(response, file)
        except (OSError, http.client.HTTPException) as error:
            status = getattr(error, "code", None)
            failures, furthest = 1 if file.tell() > furthest else failures + 1, max(furthest, file.tell())
            is_transient = status in _TRANSIENT_STATUSES if status else has_answered or _was_cut_off(error)
            if not is_transient or failures > _RETRIES:
                raise
        time.sleep(_FIRST_WAIT_S * 2 ** (failures - 1))


def _was_cut_off(error: Exception) -> bool:
    return isinstance(getattr(error, "reason", error), ConnectionResetError)


def _request(url: str, start: int, version: str) -> urllib.request.Request:
    parts = urllib.parse.urlsplit(url)
    # Sites often refuse Python's own user agent.
    headers = {"User-Agent": _USER_AGENT} | ({"Range": f"bytes={start}-"} if start else {})
    if start and version and not version.startswith("W/"):
        headers["If-Range"] = version
    request = urllib.request.Request(parts._replace(netloc=parts.netloc.rpartition("@")[2]).geturl(), headers=headers)
    if parts.username:
        login = urllib.parse.unquote_to_bytes(f"{parts.username}:{parts.password or ''}")
        request.add_unredirected_header("Authorization", f"Basic {base64.b64encode(login).decode()}")
    return request


def _receive(response: http.client.HTTPResponse, file: IO[bytes]) -> None:
    part = re.match(r"bytes (\d+)-", response.headers.get("Content-Range") or "") if response.status == 206 else None
    start = file.seek(min(int(part[1]), file.tell()) if part else 0)
    file.truncate()
    size = start + int(response.headers.get("Content-Length") or 0)
    with tqdm(desc="Downloading weights", initial=start, total=size or None, unit="B", unit_scale=True) as bar:
        while block := response.read1(1 << 18):
            bar.update(file.write(block))
    if file.tell() < size:
        raise OSError(f"the download stopped after {file.tell()} of {size} bytes")
