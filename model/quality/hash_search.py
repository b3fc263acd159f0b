"""Find the pairs of recordings that share hashes, in bounded memory and without comparing all pairs.

The searches for duplicates and for works both use it. Hashes are partitioned over temporary files, and one
partition at a time is sorted.
"""

import contextlib
import tempfile
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from formats.performance import Array

OWNER_BITS = 24
"""A posting is a hash of up to 40 bits, followed by this many bits for the number of its recording."""

_SHIFT = np.uint64(OWNER_BITS)
_OWNER_MASK = np.uint64((1 << OWNER_BITS) - 1)
_POSTINGS_PER_PARTITION = 1 << 20
# Both sets of partitions are open at once, and macOS allows 256 open files by default.
_MAX_HASH_PARTITIONS = 128
_MAX_PAIR_PARTITIONS = 64


class HashIndex(contextlib.AbstractContextManager["HashIndex"]):
    """The fingerprints of `count` recordings, numbered from 0, kept in temporary files.

    `hashes_each` is the expected number of hashes in a fingerprint, and only sets the number of partitions.
    """

    def __init__(self, count: int, hashes_each: int) -> None:
        if count > 1 << OWNER_BITS:
            raise ValueError(f"At most {1 << OWNER_BITS:,} recordings can be searched, not {count:,}.")
        self._stack = contextlib.ExitStack()
        self._store = self._stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        self._starts = np.zeros(count, np.int64)
        self.sizes = np.zeros(count, np.int64)
        """The length of each recording's fingerprint in bytes."""
        wanted = 1 << (count * hashes_each // _POSTINGS_PER_PARTITION).bit_length()
        self._partition_count = min(_MAX_HASH_PARTITIONS, wanted)
        self._postings = _Partitions(self._partition_count, self._stack)

    def __exit__(self, *error: object) -> None:
        self._stack.close()

    def add(self, owners: Array, sizes: Array, data: bytes, hashes: Array, hash_counts: Array) -> None:
        """Store the fingerprints of the recordings numbered `owners`.

        `data` is the fingerprints joined, of `sizes` bytes each. `hashes` is their hashes joined, `hash_counts` each.
        """
        self._starts[owners] = self._store.tell() + np.cumsum(sizes) - sizes
        self.sizes[owners] = sizes
        self._store.write(data)
        postings = hashes.astype(np.uint64)
        postings <<= _SHIFT
        postings |= np.repeat(owners.astype(np.uint64), hash_counts)
        self._postings.add(postings)

    def candidates(self, min_shared: int, neighbours: int) -> tuple[Array, Array, Array]:
        """The pairs that share at least `min_shared` hashes: the lower numbers, the higher numbers and the counts.

        A hash counts only for recordings within `neighbours` places of each other among those that have it, so the
        work is linear in the number of hashes. Call this once, after the last `add`.
        """
        by_owner = _Partitions(min(self._partition_count, _MAX_PAIR_PARTITIONS), self._stack)
        for postings in self._postings.sorted():
            for pairs in neighbour_pairs(postings, neighbours):
                by_owner.add(pairs)
        found, counts = [np.zeros(0, np.uint64)], [np.zeros(0, np.int64)]
        for pairs in by_owner.sorted():
            later = pairs[min_shared - 1 :]
            frequent, surplus = np.unique(later[later == pairs[: len(later)]], return_counts=True)
            found.append(frequent)
            counts.append(surplus + min_shared - 1)
        pairs = np.concatenate(found)
        order = np.argsort(pairs)
        lower, higher = (pairs[order] >> _SHIFT).astype(np.int64), (pairs[order] & _OWNER_MASK).astype(np.int64)
        is_pair = lower != higher
        return lower[is_pair], higher[is_pair], np.concatenate(counts)[order][is_pair]

    def read(self, owners: Array) -> list[bytes]:
        """The fingerprints of these recordings. One that was never added is empty."""
        fingerprints = []
        for start, size in zip(self._starts[owners].tolist(), self.sizes[owners].tolist(), strict=True):
            self._store.seek(start)
            fingerprints.append(self._store.read(size))
        return fingerprints


class _Partitions:
    """Numbers spread over temporary files, so that those with equal upper bits are in one file."""

    def __init__(self, count: int, stack: contextlib.ExitStack) -> None:
        self._files = [stack.enter_context(tempfile.TemporaryFile()) for _ in range(count)]  # noqa: SIM115

    def add(self, values: Array) -> None:
        partition = (values >> _SHIFT).astype(np.uint8) & np.uint8(len(self._files) - 1)
        order = np.argsort(partition, kind="stable")
        bounds = np.searchsorted(partition[order], np.arange(1, len(self._files), dtype=np.uint8))
        for file, own in zip(self._files, np.split(values[order], bounds), strict=True):
            file.write(own.data)

    def sorted(self) -> Iterator[Array]:
        for file in self._files:
            values = np.empty(file.tell() // 8, np.uint64)
            file.seek(0)
            file.readinto(values.data)
            file.close()
            values.sort()
            yield values


def neighbour_pairs(postings: Array, neighbours: int) -> Iterator[Array]:
    """From sorted postings, yield the pairs of owners that have one hash and are at most `neighbours` places apart.

    Each pair is one number: the first owner, followed by `OWNER_BITS` bits of the second.
    """
    first = np.flatnonzero((postings[1:] ^ postings[:-1]) <= _OWNER_MASK)
    for distance in range(1, neighbours + 1):
        first = first[first + distance < len(postings)]
        first = first[(postings[first + distance] ^ postings[first]) <= _OWNER_MASK]
        if len(first):
            yield (postings[first] & _OWNER_MASK) << _SHIFT | postings[first + distance] & _OWNER_MASK


def byte_lengths(fingerprints: Sequence[bytes]) -> Array:
    """The length of each fingerprint in bytes."""
    return np.fromiter(map(len, fingerprints), np.int64, len(fingerprints))


def lowest_connected(count: int, links: Iterable[tuple[Array, Array]]) -> Array:
    """For each of `count` items, the lowest item that it is connected to. A link is two arrays of item numbers."""
    # Imported here because workers, which only compute fingerprints, need no scipy.
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    ends = np.concatenate([np.zeros((2, 0), np.int64), *(np.stack(link) for link in links)], axis=1)
    if not ends.size:
        return np.arange(count)
    graph = coo_array((np.ones(ends.shape[1], bool), tuple(ends)), (count, count))
    labels = connected_components(graph, directed=False)[1]
    lowest: Array = np.unique(labels, return_index=True)[1][labels]
    return lowest
