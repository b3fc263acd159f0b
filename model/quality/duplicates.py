"""Find recordings of the same performance from their notes, without comparing all pairs.

A landmark is a hash of one key and the gaps between four of its strikes, with the time of the first. Encoding,
level and trimming leave the gaps alone. Another performance shares a few by chance, but not at one time offset.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from formats.performance import Array, Notes

_LANDMARKS_KEPT = 160
_GAP_STEP_S = 0.025
_SAME_OFFSET_MS = 25
_FEWEST_VOTES = 8
# The agreeing landmarks must span this much of the longer recording's, or one is merely a part of the other.
_LEAST_SPAN = 0.4
_LEAST_AGREEMENT = 0.12
# Each landmark is paired with only this many equal ones, which keeps a thousand copies of a piece linear.
_NEIGHBOURS = 12
FEWEST_SHARED = _FEWEST_VOTES // 2
# A hash has 40 bits, which leaves these for the number of its recording.
OWNER_BITS = 24


class Recording(NamedTuple):
    id: str
    duration_s: float
    landmarks: list[int]


def landmarks(notes: Notes) -> list[int]:
    """The smallest hashes and their times in ms, interleaved. Two copies keep much the same ones."""
    order = np.lexsort((notes.onset, notes.pitch))
    pitch, onset = notes.pitch[order], notes.onset[order]
    first = np.flatnonzero(pitch[3:] == pitch[:-3])
    gaps = np.rint(np.diff(onset) / _GAP_STEP_S).astype(np.uint64)
    hashes = pitch[first].astype(np.uint64)
    for step in range(3):
        hashes = (hashes * np.uint64(4099) + gaps[first + step]) * np.uint64(0x9E3779B97F4A7C15)
        hashes ^= hashes >> np.uint64(29)
    kept, index = np.unique(hashes >> np.uint64(24), return_index=True)
    pairs = np.stack([kept.astype(np.int64), np.rint(1000 * onset[first[index]]).astype(np.int64)], axis=1)
    flat: list[int] = pairs[:_LANDMARKS_KEPT].ravel().tolist()
    return flat


def find_duplicates(recordings: Sequence[Recording]) -> dict[str, str]:
    """For each duplicate, the id of the longest recording of its performance."""
    ranked = sorted(recordings, key=lambda recording: (-round(recording.duration_s), recording.id))
    marks = [np.array(recording.landmarks, np.int64).reshape(-1, 2) for recording in ranked]
    links = [(one, other) for one, other in _candidates(marks) if is_same_performance(marks[one], marks[other])]
    originals: dict[int, str] = {}
    found = {}
    for recording, group in zip(ranked, connected_groups(len(ranked), links), strict=True):
        if originals.setdefault(group, recording.id) != recording.id:
            found[recording.id] = originals[group]
    return found


def connected_groups(count: int, links: Iterable[tuple[int, int]]) -> list[int]:
    """A group number for each of `count` items."""
    pairs = np.array(list(links), int).reshape(-1, 2)
    graph = coo_array((np.ones(len(pairs), bool), tuple(pairs.T)), (count, count))
    return list(connected_components(graph, directed=False)[1].tolist())


def sharing_pairs(marks: Array) -> Iterator[Array]:
    """From sorted numbers that each hold a hash and its owner, numbers that each hold two owners of one hash."""
    bits = np.uint64(OWNER_BITS)
    hashes, owners = marks >> bits, marks & np.uint64((1 << OWNER_BITS) - 1)
    first = np.flatnonzero(hashes[1:] == hashes[:-1])
    for distance in range(1, _NEIGHBOURS + 1):
        first = first[first + distance < len(marks)]
        first = first[hashes[first + distance] == hashes[first]]
        yield owners[first] << bits | owners[first + distance]


def _candidates(marks: Sequence[Array]) -> list[tuple[int, int]]:
    """Pairs of recordings that share several hashes."""
    owned = [own[:, 0].astype(np.uint64) << np.uint64(OWNER_BITS) | np.uint64(rank) for rank, own in enumerate(marks)]
    shared = sharing_pairs(np.sort(np.concatenate([np.zeros(0, np.uint64), *owned])))
    pairs, votes = np.unique(np.concatenate(list(shared)), return_counts=True)
    return [divmod(pair, 1 << OWNER_BITS) for pair in pairs[votes >= FEWEST_SHARED].tolist()]


def is_same_performance(one: Array, other: Array) -> bool:
    _, ours, theirs = np.intersect1d(one[:, 0], other[:, 0], assume_unique=True, return_indices=True)
    offsets = one[ours, 1] - other[theirs, 1]
    times = one[ours, 1][np.abs(offsets - np.median(offsets)) <= _SAME_OFFSET_MS]
    if len(times) < max(_FEWEST_VOTES, _LEAST_AGREEMENT * min(len(one), len(other))):
        return False
    return bool(np.ptp(times) >= _LEAST_SPAN * max(np.ptp(one[:, 1]), np.ptp(other[:, 1])))
