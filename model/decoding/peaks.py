"""Peaks of regression outputs, placed between frames by the paper's analytical refinement."""

from dataclasses import dataclass

import numpy as np

from formats.performance import Array

ONSET_REACH = 2
OFFSET_REACH = 4


@dataclass(frozen=True)
class Peaks:
    """The peaks of a roll, as parallel arrays."""

    frame: Array
    column: Array
    shift: Array
    """Frames from `frame` to the true peak, between -0.5 and 0.5."""
    height: Array


def find_peaks(roll: Array, threshold: float, reach: int) -> Peaks:
    """Cells of a [frames, columns] roll above `threshold` that do not rise again within `reach` frames either side.

    A flat top counts once. The first and last frames can be peaks.
    """
    is_top = roll > threshold
    is_top[1:] &= roll[1:] > roll[:-1]
    is_top[:-1] &= roll[:-1] >= roll[1:]
    frame, column = np.divmod(np.flatnonzero(is_top), roll.shape[1])
    around = frame[:, None] + np.arange(-reach, reach + 1)
    window = roll[np.clip(around, 0, len(roll) - 1), column[:, None]].astype(np.float64)
    window[(around < 0) | (around >= len(roll))] = -1
    slope = np.diff(window, axis=1)
    is_peak = (slope[:, :reach] >= 0).all(1) & (slope[:, reach:] <= 0).all(1) & (slope[:, reach - 1] > 0)
    five = window[is_peak, reach - 2 : reach + 3]
    return Peaks(frame[is_peak], column[is_peak], _shift(five), five[:, 2])


def _shift(five: Array) -> Array:
    """Where two lines of equal and opposite slope, through the top and its neighbours, meet."""
    two_before, before, top, after, two_after = five.T
    # At an end of the recording, the slope on the other side stands in for the missing neighbour.
    before, after = (
        np.where(before < 0, top - (after - two_after), before),
        np.where(after < 0, top - (before - two_before), after),
    )
    drop = top - np.minimum(before, after)
    shift: Array = np.divide(after - before, 2 * drop, out=np.zeros_like(drop), where=drop > 0)
    return shift


def next_after(values: Array, queries: Array) -> Array:
    """The first of sorted `values` beyond each query; infinity if there is none."""
    return np.append(values, np.inf)[np.searchsorted(values, queries, side="right")]


def shift_at(positions: Array, shifts: Array, queries: Array) -> Array:
    """The shift of the peak at each query, or 0 where there is no peak. `positions` is sorted."""
    index = np.searchsorted(positions, queries)
    return np.where(np.append(positions, -1)[index] == queries, np.append(shifts, 0)[index], 0)
