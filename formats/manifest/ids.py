"""Ids that are safe file names on every system and in every bucket."""

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping

from formats.digests import text_digest

# Path separators, what Windows forbids, glob characters, and control and direction marks.
_UNSAFE = re.compile(r'[\x00-\x1f\x7f-\x9f/\\:*?"<>|\[\]\u2028-\u202e\u2066-\u2069]')
_DEVICE_NAME = re.compile(r"(con|prn|aux|nul|com\d|lpt\d) *(\.|$)", re.IGNORECASE)
# 255 bytes, less room for two suffixes and an extension. macOS counts the decomposed form.
_LONGEST_BYTES = 200


def safe_name(text: str) -> str:
    """Return `text` as a file name that every system accepts. A long or empty one gets a hash."""
    # Parquet readers pass over files that start with a dot or an underscore.
    name = _UNSAFE.sub("_", unicodedata.normalize("NFC", text)).lstrip("._ ").rstrip(". ")
    if _DEVICE_NAME.match(name):
        name = f"x{name}"
    if name and _size(name) <= _LONGEST_BYTES:
        return name
    name = name[:_LONGEST_BYTES]
    while _size(name) > _LONGEST_BYTES:
        name = name[:-1]
    return f"{name or 'recording'}-{text_digest(text)[:8]}"


def assign_ids(wanted: Mapping[str, str], settled: Mapping[str, str]) -> dict[str, str]:
    """Return a distinct id for each key of `wanted`, whose values are the names asked for.

    `settled` holds the ids already in the corpus, which never change. Names that would be one file on
    some system each get a suffix from their key, so order plays no part.
    """
    names = {key: safe_name(name) for key, name in wanted.items() if key not in settled}
    uses = Counter(map(folded, [*settled.values(), *names.values()]))
    fresh = {key: name if uses[folded(name)] == 1 else clashing_id(name, key) for key, name in names.items()}
    return {key: settled.get(key) or fresh[key] for key in wanted}


def clashing_id(name: str, key: str) -> str:
    """Return `name` with a suffix from the digest `key`."""
    return f"{name}-{key[:10]}"


def folded(name: str) -> str:
    """Return a form that is equal for names that a file system may treat as one."""
    return name.lower() if name.isascii() else unicodedata.normalize("NFD", name.upper().casefold())


def _size(name: str) -> int:
    return len(name) if name.isascii() else len(unicodedata.normalize("NFD", name).encode())
