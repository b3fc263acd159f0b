"""Unpack a compressed table. Its first bytes decide the format."""

import bz2
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable
from typing import Any

import pyarrow as pa

from formats.errors import UsageError

COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz", ".zst")

_LARGEST_BYTES = 2 << 30
_OPENERS: dict[str, tuple[bytes, Callable[[io.BytesIO], Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh\d1AY&SY", bz2.open),
    "xz": (rb"\xfd7zXZ\0", lzma.open),
    "Zstandard": (rb"\x28\xb5\x2f\xfd", lambda file: pa.CompressedInputStream(file, "zstd")),
}


def decompressed(data: bytes) -> bytes:
    """The content of a gzip, bzip2, xz or Zstandard file. Other data is returned as it is."""
    for name, (signature, opener) in _OPENERS.items():
        if re.match(signature, data):
            content = io.BytesIO()
            try:
                with opener(io.BytesIO(data)) as file:
                    while chunk := file.read(1 << 22):
                        content.write(chunk)
                        if content.tell() > _LARGEST_BYTES:
                            raise UsageError("it unpacks to more than 2 GB. Split it, or unpack it first.")
            except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
                raise UsageError(f"the {name} file is damaged or cut short ({error})") from error
            return content.getvalue()
    return data
