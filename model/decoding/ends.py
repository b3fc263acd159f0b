"""The likeliest end of each note, read from the frame and offset outputs as one distribution over time.

The paper's decoder stops at the first frame below a threshold. When two ends are about equally likely, that gives
a time between them, at which nothing happened.
"""

import numpy as np

from formats.performance import Array

# Cells below both of these are left out, which keeps the events sparse.
_LEAST_FALL = 0.02
_LEAST_OFFSET = 0.04
# The offset output spreads this far around an end, such as that of a note which a new strike cuts off.
SPREAD_FRAMES = 2
_NEAR_S = 0.05
# The longer a note, the less exact its offset.
_NEAR_SHARE = 0.15


def offset_candidates(frame_roll: Array, offset_roll: Array) -> tuple[Array, ...]:
    """Return the cells of two [frames, 88] rolls at which a note may be ending.

    The five arrays are the frame, the key, the frame output then and a frame later, and the offset output.
    """
    after = np.concatenate([frame_roll[1:], frame_roll[-1:]])
    is_candidate = (frame_roll - after > _LEAST_FALL) | (offset_roll > _LEAST_OFFSET)
    frame, key = np.divmod(np.flatnonzero(is_candidate), frame_roll.shape[1])
    return frame, key, frame_roll[frame, key], after[frame, key], offset_roll[frame, key]


def likeliest_ends(onset: Array, latest: Array, cells: Array, frame_rate: int) -> Array:
    """For each note, the position of a cell, or `latest` if it more likely sounds until then.

    Positions are sorted frame numbers, in which the keys lie far apart. `cells` holds the position, and the three
    outputs of `offset_candidates`.
    """
    note = np.searchsorted(onset, cells[0]) - 1
    is_inside = cells[0] < np.append(latest, -np.inf)[note]
    # Each note gains a last cell, which holds the probability that it still sounds.
    position = np.concatenate([cells[0, is_inside], latest])
    note = np.concatenate([note[is_inside], np.arange(len(onset))])
    order = np.lexsort((position, note))
    position, note = position[order], note[order]
    opening, sounding, offset = np.pad(cells[1:, is_inside], ((0, 0), (0, len(onset))))[:, order]
    first, is_last = np.searchsorted(note, np.arange(len(onset))), position == latest[note]

    # A note cannot start to sound again, so this is a running minimum within each.
    sounding = np.minimum(1, sounding / np.maximum(opening[first], 1e-3)[note])
    sounding = np.minimum.accumulate(sounding - 2 * note) + 2 * note
    before = np.append(1, sounding[:-1])
    before[first] = 1
    is_own = (position >= onset[note] + SPREAD_FRAMES) & (position < latest[note] - SPREAD_FRAMES)
    offset = offset * np.minimum(1, 3 * before) * is_own
    ended = 1 - before[is_last]
    offset *= (ended / np.maximum(np.bincount(note, offset), 1.5 * ended + 1e-3))[note]
    odds = np.where(is_last, before, (before - sounding + offset) / 2)

    total, near = np.append(0, np.cumsum(odds)), _NEAR_S * frame_rate
    score = odds.copy()
    for reach in (near, np.maximum(near, _NEAR_SHARE * (position - onset[note]))):
        start = np.maximum(np.searchsorted(position, position - reach), first[note])
        stop = np.minimum(np.searchsorted(position, position + reach, side="right"), np.flatnonzero(is_last)[note] + 1)
        score += total[stop] - total[start]
    best: Array = position[np.lexsort((-score, note))[first]]
    return best
