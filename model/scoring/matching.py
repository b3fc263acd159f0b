"""Match notes as mir_eval does, but looking only at pairs that are close in time."""

import numpy as np

from formats.performance import Array

# mir_eval rounds distances to 0.1 ms before it compares them with a tolerance.
_DECIMALS = 4
_ROUNDING_SLACK_S = 2e-4


class Candidates:
    """Same-pitch pairs with onsets within `reach_s`, in order of reference and then of estimate."""

    def __init__(
        self, reference: Array, reference_pitch: Array, estimate: Array, estimate_pitch: Array, reach_s: float
    ) -> None:
        """`reference` and `estimate` are [events, 2] intervals in seconds, and the pitches are MIDI numbers."""
        self._shape = len(reference), len(estimate)
        # Laying the pitches end to end on one time axis lets a single sorted search serve them all.
        span = 2 * (max(np.abs(reference[:, 0]).max(initial=0), np.abs(estimate[:, 0]).max(initial=0)) + reach_s + 1)
        reference_at, estimate_at = reference_pitch * span + reference[:, 0], estimate_pitch * span + estimate[:, 0]
        order = np.argsort(estimate_at, kind="stable")
        first = np.searchsorted(estimate_at[order], reference_at - reach_s - _ROUNDING_SLACK_S)
        counts = np.searchsorted(estimate_at[order], reference_at + reach_s + _ROUNDING_SLACK_S, "right") - first
        rows = np.repeat(np.arange(len(reference)), counts)
        columns = order[np.arange(len(rows)) + np.repeat(first - (np.cumsum(counts) - counts), counts)]
        self._rows, self._columns = rows, columns[np.lexsort((columns, rows))]
        self._onset_gap, self._offset_gap = np.around(np.abs(reference[rows] - estimate[self._columns]), _DECIMALS).T
        self._duration = np.abs(reference[rows, 1] - reference[rows, 0])

    def count(
        self, onset_tolerance_s: float, offset_tolerance_s: float | None = None, offset_ratio: float = 0.2
    ) -> int:
        """Return the size of the largest one-to-one matching.

        Offsets are ignored if their tolerance is None. It grows to `offset_ratio` of the reference's duration.
        """
        # These imports take a second, and most runs never match notes.
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import maximum_bipartite_matching

        rows, columns = self._within(onset_tolerance_s, offset_tolerance_s, offset_ratio)
        if not len(rows):
            return 0
        graph = csr_array((np.ones(len(rows), bool), (rows, columns)), self._shape)
        return int(np.count_nonzero(maximum_bipartite_matching(graph) >= 0))

    def pairs(
        self, onset_tolerance_s: float, offset_tolerance_s: float | None = None, offset_ratio: float = 0.2
    ) -> tuple[Array, Array]:
        """Return the indices of the matched references and estimates. The parameters are those of `count`.

        Where several matchings are equally large, the velocity score depends on which is taken, so
        contested pairs go through mir_eval's own matcher in its own order.
        """
        from mir_eval.util import _bipartite_match

        rows, columns = self._within(onset_tolerance_s, offset_tolerance_s, offset_ratio)
        is_alone = (np.bincount(rows)[rows] == 1) & (np.bincount(columns)[columns] == 1)
        contested: dict[int, list[int]] = {}
        for row, column in zip(rows[~is_alone].tolist(), columns[~is_alone].tolist(), strict=True):
            contested.setdefault(column, []).append(row)
        settled = np.array(list(_bipartite_match(contested).items()), int).reshape(-1, 2)
        rows, columns = np.append(rows[is_alone], settled[:, 0]), np.append(columns[is_alone], settled[:, 1])
        order = np.argsort(rows)
        return rows[order], columns[order]

    def _within(
        self, onset_tolerance_s: float, offset_tolerance_s: float | None, offset_ratio: float
    ) -> tuple[Array, Array]:
        hit = self._onset_gap <= onset_tolerance_s
        if offset_tolerance_s is not None:
            hit &= self._offset_gap <= np.maximum(offset_ratio * self._duration, offset_tolerance_s)
        return self._rows[hit], self._columns[hit]
