"""SHA-256 of bytes, files and names."""

import hashlib
import os
from typing import Any


def sha256(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def file_sha256(path: str | os.PathLike[str]) -> str:
    with open(path, "rb") as file:
        return stream_sha256(file)


def stream_sha256(file: Any) -> str:
    """Of an open file, from where it stands."""
    return hashlib.file_digest(file, "sha256").hexdigest()


def text_digest(text: str) -> str:
    return sha256(text.encode("utf-8", "surrogatepass"))[:24]
