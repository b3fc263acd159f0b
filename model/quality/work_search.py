"""Group recordings by the music that they hold, from their work fingerprints.

Recordings that each hold most of the other are performances of one work. Where one holds another and more, as a
sonata holds a movement and a recital a piece, the two works are related: they should share a split. Notes cannot tell
a sonata from a recital, so a whole never merges the groups of its parts.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from formats.performance import Array
from model.quality.hash_search import HashIndex, byte_lengths, lowest_connected
from model.quality.work_fingerprints import HASH_BYTES, PAIRS_PER_BATCH, overlaps

_TYPICAL_HASHES = 256
_NEIGHBOURS = 3
_MIN_SHARED = 4
_MIN_MATCHES = 6
_MIN_SAME_SHARE = 0.6
_MIN_PART_SHARE = 0.5
_MIN_OVERLAP_MATCHES = 30
# A longer recording is taken for a compilation.
_MAX_WORK_S = 3600
# Recitals that overlap relate at most this many works, or this share of all works if that is more.
_MAX_RELATED_WORKS = 12
_MAX_RELATED_SHARE = 0.01


class Works(NamedTuple):
    """The result of `find_works`. A group or a family is named by the number of one of its recordings."""

    group: Array
    """For each recording: equal for performances of the same music."""
    family: Array
    """For each recording: equal for groups that should share a split, such as a sonata and its movements."""
    work_duration_s: Array
    """For each recording: the longest performance of just the same music. In a group, a whole's exceeds its part's."""
    unjoined: Array
    """Rows of (shorter, longer) recordings that share music, but are in different families to keep those small."""


class _Links(NamedTuple):
    """Pairs of recordings or works, and how much they share."""

    shorter: Array
    longer: Array
    is_part: Array


def find_works(fingerprints: Iterable[tuple[Array, list[bytes]]], durations_s: Array) -> Works:
    """Group the recordings whose durations in seconds are `durations_s`.

    `fingerprints` yields batches in any order: row numbers in `durations_s`, and each row's `work_fingerprint`. A row
    that it leaves out gets a group of its own. Ties are broken by row number.
    """
    count = len(durations_s)
    # Numbering by duration makes performances of one work neighbours in the index.
    rows = np.argsort(durations_s, kind="stable")
    numbers = np.argsort(rows)
    with HashIndex(count, _TYPICAL_HASHES) as index:
        for own_rows, batch in fingerprints:
            sizes, data = byte_lengths(batch), b"".join(batch)
            index.add(numbers[own_rows], sizes, data, np.frombuffer(data, "<u4"), sizes // HASH_BYTES)
        work, links = _compare_candidates(index, count)
    work_durations_s = np.zeros(count)
    np.maximum.at(work_durations_s, work, durations_s[rows])
    links = _between_works(links, work, work_durations_s)
    is_nested = links.is_part & (work_durations_s[links.longer] <= _MAX_WORK_S)
    parts, wholes = _first_for_each(links.shorter[is_nested], links.longer[is_nested])
    # A whole joins the group of its longest part only, so the recordings of a group all share some music.
    group = lowest_connected(count, [_first_for_each(wholes[::-1], parts[::-1])])[work]
    family = _families(work, lowest_connected(count, [(parts, wholes)]), links)
    is_unjoined = family[links.shorter] != family[links.longer]
    unjoined = np.stack([links.shorter[is_unjoined], links.longer[is_unjoined]], axis=1)
    return Works(rows[group[numbers]], rows[family[work][numbers]], work_durations_s[work][numbers], rows[unjoined])


def _compare_candidates(index: HashIndex, count: int) -> tuple[Array, _Links]:
    """Each recording's work, and the pairs of recordings that share only some of their music."""
    lower, higher, shared = index.candidates(_MIN_SHARED, _NEIGHBOURS)
    # Each recording's best candidate goes first. Most other pairs are then already known to be of one work.
    by_strength = np.argsort(-shared, kind="stable")
    is_best = np.zeros(len(lower), bool)
    is_best[by_strength[np.unique(lower[by_strength], return_index=True)[1]]] = True
    matches, lower_share, higher_share = np.zeros((3, len(lower)), np.float32)
    work = np.arange(count)
    for is_due in (is_best, ~is_best):
        due = np.flatnonzero(is_due & (work[lower] != work[higher]))
        for pairs in _batches(due, index.sizes[lower[due]] + index.sizes[higher[due]]):
            found = overlaps(index.read(lower[pairs]), index.read(higher[pairs]))
            matches[pairs], lower_share[pairs], higher_share[pairs] = found
        is_same = (matches >= _MIN_MATCHES) & (np.minimum(lower_share, higher_share) >= _MIN_SAME_SHARE)
        work = lowest_connected(count, [(lower[is_same], higher[is_same])])
    is_part = (matches >= _MIN_MATCHES) & (lower_share >= _MIN_PART_SHARE)
    is_linked = is_part | (matches >= _MIN_OVERLAP_MATCHES)
    return work, _Links(lower[is_linked], higher[is_linked], is_part[is_linked])


def _batches(pairs: Array, sizes: Array) -> list[Array]:
    """Split `pairs`, of `sizes` bytes each, into batches of about a megabyte that `overlaps` accepts."""
    budget = 1 << 20
    batch = np.cumsum(np.maximum(sizes, 2 * budget // PAIRS_PER_BATCH)) // budget
    return np.split(pairs, np.flatnonzero(np.diff(batch)) + 1)


def _between_works(links: _Links, work: Array, work_durations_s: Array) -> _Links:
    """The links between different works, each once, ordered by the duration of the longer and then of the shorter."""
    place = np.argsort(np.argsort(work_durations_s, kind="stable"))
    one, other = work[links.shorter], work[links.longer]
    is_swapped = place[one] > place[other]
    shorter, longer = np.where(is_swapped, other, one), np.where(is_swapped, one, other)
    order = np.lexsort((~links.is_part, place[shorter], place[longer]))
    order = order[shorter[order] != longer[order]]
    order = order[np.diff(longer[order] * len(work) + shorter[order], prepend=-1) != 0]
    return _Links(shorter[order], longer[order], links.is_part[order])


def _first_for_each(keys: Array, values: Array) -> tuple[Array, Array]:
    """The first pair with each key, in the order given."""
    firsts = np.sort(np.unique(keys, return_index=True)[1])
    return keys[firsts], values[firsts]


def _families(work: Array, nested: Array, links: _Links) -> Array:
    """Join the families in `nested` along the other links, shortest recordings first, while they stay small."""
    works = np.unique(work)
    limit = max(_MAX_RELATED_WORKS, _MAX_RELATED_SHARE * len(works))
    sizes = np.bincount(nested[works], minlength=len(work))
    parents: dict[int, int] = {}

    def root(family: int) -> int:
        while family in parents:
            family = parents[family]
        return family

    ones, others = nested[links.shorter], nested[links.longer]
    is_open = ones != others
    for pair in zip(ones[is_open].tolist(), others[is_open].tolist(), strict=True):
        smaller, larger = sorted(map(root, pair), key=sizes.__getitem__)
        if smaller != larger and sizes[smaller] + sizes[larger] <= limit:
            parents[smaller] = larger
            sizes[larger] += sizes[smaller]
    roots = np.arange(len(work))
    roots[list(parents)] = [root(family) for family in parents]
    families: Array = roots[nested]
    return families
