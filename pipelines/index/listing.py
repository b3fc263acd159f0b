"""A folder's files as three numbers each."""

import posixpath
import zlib
from array import array
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa

from formats.performance import Array
from transforms.storage.buckets import FileState

MISSING = -1
_NAMES_AT_ONCE = 4096


def version_number(version: str) -> int:
    data = version.encode()
    return zlib.crc32(data) << 31 ^ zlib.adler32(data)


class Listing:
    def __init__(self, files: Iterable[tuple[str, FileState]], records_under: str) -> None:
        self.leftover_folders: set[str] = set()
        numbers, names, pending, prefix = array("q"), [], [], f"{records_under}/"
        for path, (size, version) in files:
            numbers.extend((hash(path), size, version_number(version)))
            if path.endswith(".partial"):
                self.leftover_folders.add(posixpath.dirname(path))
            elif path.startswith(prefix) and path.endswith(".json") and "/" not in path[len(prefix) :]:
                pending.append(path)
                if len(pending) == _NAMES_AT_ONCE:
                    names.append(pa.array(pending))
                    pending.clear()
        self._records = [*names, pa.array(pending, pa.string())]
        table = np.frombuffer(numbers, np.int64).reshape(-1, 3)
        order = np.argsort(table[:, 0])
        self._hashes, self._sizes, self._versions = (np.append(table[order, column], MISSING) for column in range(3))

    def __len__(self) -> int:
        return len(self._hashes) - 1

    def places(self, paths: Iterable[str]) -> Array:
        """Where each is in the listing; one past its end for a file that is not there."""
        wanted = np.fromiter(map(hash, paths), np.int64)
        places = np.searchsorted(self._hashes[:-1], wanted)
        return np.where(self._hashes[places] == wanted, places, len(self))

    def states(self, places: Array) -> tuple[Array, Array]:
        """Sizes and versions."""
        return self._sizes[places], self._versions[places]

    def record_paths(self) -> Iterator[list[str]]:
        return (names.to_pylist() for names in self._records)
