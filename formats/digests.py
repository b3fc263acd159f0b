"""SHA-256 of bytes, files and names."""

import hashlib
import os
from typing import Any


def sha256(data: bytes) -> str:
    """Return the SHA-256 of `data` in hexadecimal."""
    return hashlib.sha256(data).hexdigest()


def file_sha256(path: str | os.PathLike[str]) -> str:
    """Return the SHA-256 of a local file in hexadecimal."""
    with open(path, "rb") as file:
        return stream_sha256(file)


def stream_sha256(file: Any) -> str:
    """Return the SHA-256 of an open binary file, from its current position, in hexadecimal."""
    return hashlib.file_digest(file, "sha256").hexdigest()


def text_digest(text: str) -> str:
    """Return the first 24 hexadecimal digits of the SHA-256 of `text`."""
    return sha256(text.encode("utf-8", "surrogatepass"))[:24]
