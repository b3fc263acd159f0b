"""The search for duplicates, with the fingerprints on disk and only a slice of them in memory at a time."""

import contextlib
import tempfile
from collections.abc import Iterable, Iterator
from typing import IO

import numpy as np

from formats.performance import Array
from model.quality.duplicates import FEWEST_SHARED, OWNER_BITS, connected_groups, is_same_performance, sharing_pairs

_VALUES_PER_SLICE = 1 << 20
_MOST_SLICES = 128
_LANDMARKS_EACH = 160


class _Slices:
    """Numbers that are dealt into temporary files, and read back a file at a time."""

    def __init__(self, count: int, stack: contextlib.ExitStack) -> None:
        self._files = [stack.enter_context(tempfile.TemporaryFile()) for _ in range(count)]  # noqa: SIM115

    def add(self, values: Array) -> None:
        """Those with equal upper bits go to one file."""
        which = ((values >> np.uint64(OWNER_BITS)) % np.uint64(len(self._files))).astype(np.uint8)
        bounds = np.cumsum(np.bincount(which, minlength=len(self._files)))[:-1]
        for file, own in zip(self._files, np.split(values[np.argsort(which, kind="stable")], bounds), strict=True):
            file.write(own.data)

    def __iter__(self) -> Iterator[Array]:
        for file in self._files:
            file.seek(0)
            yield np.sort(np.frombuffer(file.read(), np.uint64))
            file.close()


def find_originals(fingerprints: Iterable[tuple[Array, list[bytes]]], count: int) -> Array:
    """For each of `count` recordings, by rank, the best rank among those of its performance.

    `fingerprints` gives them in any order, a piece at a time: their ranks, and their landmarks as bytes.
    """
    slices = min(_MOST_SLICES, count * _LANDMARKS_EACH // _VALUES_PER_SLICE + 1)
    spans = np.zeros((count, 2), np.int64)
    with contextlib.ExitStack() as stack:
        store, by_hash = stack.enter_context(tempfile.TemporaryFile()), _Slices(slices, stack)
        for ranks, landmarks in fingerprints:
            sizes, data = np.array([len(each) for each in landmarks], np.int64), b"".join(landmarks)
            spans[ranks] = np.stack([store.tell() + np.cumsum(sizes) - sizes, sizes], axis=1)
            store.write(data)
            hashes = np.frombuffer(data, "<u8")[::2]
            by_hash.add(hashes << np.uint64(OWNER_BITS) | np.repeat(ranks, sizes // 16).astype(np.uint64))
        by_owner = _Slices(min(slices, _MOST_SLICES // 2), stack)
        for marks in by_hash:
            for pairs in sharing_pairs(marks):
                by_owner.add(pairs)
        links = []
        for pairs in by_owner:
            is_frequent = pairs[FEWEST_SHARED - 1 :] == pairs[: max(0, len(pairs) - FEWEST_SHARED + 1)]
            for pair in np.unique(pairs[FEWEST_SHARED - 1 :][is_frequent]).tolist():
                one, other = divmod(pair, 1 << OWNER_BITS)
                if one != other and is_same_performance(_read(store, *spans[one]), _read(store, *spans[other])):
                    links.append((one, other))
    _, firsts, groups = np.unique(connected_groups(count, links), return_index=True, return_inverse=True)
    originals: Array = firsts[groups]
    return originals


def _read(store: IO[bytes], start: int, size: int) -> Array:
    store.seek(start)
    return np.frombuffer(store.read(size), "<i8").reshape(-1, 2)
