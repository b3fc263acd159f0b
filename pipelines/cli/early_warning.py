"""Warn early when two models disagree on a run's first recordings: a sign of wrong weights or a faulty device."""

import logging

from formats.corpus.records import Record

logger = logging.getLogger(__name__)

_FIRST_RECORDINGS = 3
_BAD_AGREEMENT = 0.5
_MIN_PIANO_SOLO_SCORE = 0.6


class EarlyWarning:
    """Warns if `agreement_f1` is low on each of the first solo piano recordings."""

    def __init__(self) -> None:
        self._agreements: list[float] = []

    def note(self, record: Record) -> None:
        """Add a finished recording's `agreement_f1`, and warn if it is the last of the first three and all are low."""
        # An evaluation has no solo score, and its recordings are piano.
        agreement, solo = record.measures.get("agreement_f1"), record.measures.get("piano_solo_score", 1)
        if agreement is not None and solo > _MIN_PIANO_SOLO_SCORE and len(self._agreements) < _FIRST_RECORDINGS:
            self._agreements.append(agreement)
            if len(self._agreements) == _FIRST_RECORDINGS:
                self._warn_if_all_low()

    def close(self) -> None:
        """Make the same check for a run that ended with only one or two such recordings."""
        if 0 < len(self._agreements) < _FIRST_RECORDINGS:
            self._warn_if_all_low()

    def _warn_if_all_low(self) -> None:
        if max(self._agreements) < _BAD_AGREEMENT:
            logger.warning(
                "WARNING: the models disagree badly on each of the first recordings, though they are solo piano "
                "(agreement_f1 %s). The weights may be wrong, or the device faulty. See `piano-corpus check`.",
                ", ".join(f"{value:.2f}" for value in self._agreements),
            )
