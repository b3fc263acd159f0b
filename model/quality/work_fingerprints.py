"""Fingerprints that performances of the same music share, whatever their tempo.

The notes are reduced to a few lines, such as the highest note of each chord. Each short run of pitches in a line (an
n-gram) is hashed. A fingerprint is a sample of the hashes, in the order in which they first occur.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from formats.performance import Array, Notes
from model.quality.hash_search import byte_lengths

HASH_BYTES = 4

# The lowest pitch, the pitch above the highest, and which note of each chord the line takes.
_LINES = ((21, 56, np.minimum), (48, 72, np.maximum), (64, 109, np.maximum), (21, 109, np.maximum))
_CHORD_GAP_S = 0.035
_NGRAM = 6
# A hash's top two bits are its level. One hash in 2**n has level n or higher, and every fingerprint keeps level 3.
_LEVEL_SHIFT = 30
_TOP_LEVEL = 3
_MIN_KEPT = 64
_MAX_GAP = 24
_POSITION_BITS = 19
PAIRS_PER_BATCH = 1 << (63 - 32 - 1 - _POSITION_BITS)


class Overlap(NamedTuple):
    """What each pair of recordings has in common."""

    matches: Array
    """The number of shared hashes that are close to the previous shared hash in both recordings."""
    first_share: Array
    """The share of the first recording that the second also holds, 0 to 1."""
    second_share: Array
    """The share of the second recording that the first also holds, 0 to 1."""


def work_fingerprint(notes: Notes) -> bytes:
    """The fingerprint of a recording's notes, as little-endian uint32 hashes. Only onsets and pitches are used.

    It takes about 150 bytes for each minute of music, and is empty where there are too few notes.
    """
    order = np.argsort(notes.onset, kind="stable")
    onsets, pitches = notes.onset[order], notes.pitch[order]
    found = [(np.zeros(0, np.uint64), np.zeros(0))]
    for low, high, pick in _LINES:
        inside = (pitches >= low) & (pitches < high)
        if inside.any():
            found.append(_ngram_hashes(*_line(onsets[inside], pitches[inside], pick)))
    hashes, times = map(np.concatenate, zip(*found, strict=True))
    hashes = hashes[np.argsort(times, kind="stable")]
    draws = hashes >> np.uint64(61)
    levels = (draws < 4).astype(np.uint64) + (draws < 2) + (draws < 1)
    hashes = levels << np.uint64(_LEVEL_SHIFT) | hashes & np.uint64((1 << _LEVEL_SHIFT) - 1)
    hashes = hashes[np.sort(np.unique(hashes, return_index=True)[1])]
    for level in range(_TOP_LEVEL, -1, -1):
        kept = hashes[hashes >= level << _LEVEL_SHIFT]
        if len(kept) >= _MIN_KEPT:
            break
    return kept[: 1 << _POSITION_BITS].astype("<u4").tobytes()


def _line(onsets: Array, pitches: Array, pick: np.ufunc) -> tuple[Array, Array]:
    """The times and pitches of one note from each chord, without repeated pitches."""
    chords = np.flatnonzero(np.diff(onsets, prepend=-np.inf) > _CHORD_GAP_S)
    line = pick.reduceat(pitches, chords)
    is_new = np.diff(line, prepend=-1) != 0
    return onsets[chords][is_new], line[is_new]


def _ngram_hashes(times: Array, line: Array) -> tuple[Array, Array]:
    if len(line) < _NGRAM:
        return np.zeros(0, np.uint64), np.zeros(0)
    runs = np.lib.stride_tricks.sliding_window_view(line, _NGRAM)
    is_kept = (np.diff(np.sort(runs, 1)) != 0).sum(1) >= 3
    hashes = np.zeros(len(runs), np.uint64)
    for column in runs.T.astype(np.uint64):
        hashes = (hashes * np.uint64(4099) + column) * np.uint64(0x9E3779B97F4A7C15)
        hashes ^= hashes >> np.uint64(29)
    return hashes[is_kept], times[: len(runs)][is_kept]


def overlaps(firsts: Sequence[bytes], seconds: Sequence[bytes]) -> Overlap:
    """Compare each fingerprint of `firsts` with the one at the same place in `seconds`: `PAIRS_PER_BATCH` at most."""
    count = len(firsts)
    sides = [_unpack(firsts), _unpack(seconds)]
    # Both are thinned to the sampling rate of the sparser one.
    floors = np.maximum(sides[0][2], sides[1][2])
    keys, sizes = [], []
    for side, (pairs, hashes, _) in enumerate(sides):
        is_kept = hashes >= floors[pairs]
        pairs, hashes = pairs[is_kept], hashes[is_kept]
        sizes.append(np.bincount(pairs, minlength=count))
        positions = np.arange(len(pairs)) - (np.cumsum(sizes[side]) - sizes[side])[pairs]
        keys.append(((pairs << 32 | hashes) << 1 | side) << _POSITION_BITS | positions)
    merged = np.sort(np.concatenate(keys))
    shared = np.flatnonzero((merged[1:] ^ merged[:-1]) >> _POSITION_BITS == 1)
    pairs = merged[shared] >> (33 + _POSITION_BITS)
    first_positions, second_positions = (merged[shared + side] & ((1 << _POSITION_BITS) - 1) for side in (0, 1))
    first_matches, first_covered = _covered(pairs, first_positions, second_positions, count)
    second_matches, second_covered = _covered(pairs, second_positions, first_positions, count)
    return Overlap(
        np.minimum(first_matches, second_matches),
        first_covered / np.maximum(sizes[0], 1),
        second_covered / np.maximum(sizes[1], 1),
    )


def _unpack(fingerprints: Sequence[bytes]) -> tuple[Array, Array, Array]:
    """Each hash's fingerprint number, the hashes, and each fingerprint's lowest level as a bound on hashes."""
    counts = byte_lengths(fingerprints) // HASH_BYTES
    hashes = np.frombuffer(b"".join(fingerprints), "<u4").astype(np.int64)
    lowest = np.zeros(len(counts), np.int64)
    lowest[counts > 0] = np.minimum.reduceat(hashes, (np.cumsum(counts) - counts)[counts > 0])
    return np.repeat(np.arange(len(counts)), counts), hashes, lowest >> _LEVEL_SHIFT << _LEVEL_SHIFT


def _covered(pairs: Array, ours: Array, theirs: Array, count: int) -> tuple[Array, Array]:
    """For each pair, the number of short steps between shared hashes, and how many of our hashes they span."""
    order = np.argsort(pairs << _POSITION_BITS | ours)
    steps, their_steps = np.diff(ours[order]), np.abs(np.diff(theirs[order]))
    is_short = (np.diff(pairs) == 0) & (steps <= _MAX_GAP) & (their_steps <= _MAX_GAP)
    owners = pairs[1:][is_short]
    return np.bincount(owners, minlength=count), np.bincount(owners, steps[is_short], minlength=count)
