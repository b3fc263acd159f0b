"""A second opinion: the compact model on the same audio, and how far the two transcriptions agree."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from formats.audio.waveform import SAMPLE_RATE
from formats.performance import Array, Notes
from model.inference.batching import Batcher, Job
from model.quality.confidence import confidence_statistics
from model.scoring.metrics import matched_notes

_STEP_S = 5
_STRETCHES_KEPT = 5
_POOR_AGREEMENT = 0.8
_FEWEST_DISPUTED = 4


class SecondOpinionBatcher(Batcher):
    """Runs a second model on each job that the first completes. A job that fails skips the second."""

    def __init__(self, first: Batcher, second: Batcher) -> None:
        super().__init__()
        self._first, self._second = first, second
        self._waiting: dict[Job, Job] = {}
        first.on_batch = lambda fill, seconds: self.on_batch(fill, seconds)

    def add(self, job: Job) -> Iterator[Job]:
        """Take a job, and yield those that both models have completed."""
        return self._handed_on(self._first.add(job))

    def advance(self) -> Iterator[Job]:
        """Keep both models busy, and yield the completed jobs without waiting."""
        yield from self._handed_on(self._first.advance())
        yield from self._completed(self._second.advance())

    def flush(self) -> Iterator[Job]:
        """Complete and yield all remaining jobs."""
        yield from self._handed_on(self._first.flush())
        yield from self._completed(self._second.flush())

    def _handed_on(self, jobs: Iterable[Job]) -> Iterator[Job]:
        for job in jobs:
            if job.error:
                yield job
                continue
            job.second_opinion = Job(job.waveform.at_rate(SAMPLE_RATE))
            self._waiting[job.second_opinion] = job
            yield from self._completed(self._second.add(job.second_opinion))

    def _completed(self, opinions: Iterable[Job]) -> Iterator[Job]:
        return map(self._waiting.pop, opinions)


def agreement_measures(notes: Notes, opinion: Job | None) -> dict[str, Any]:
    """Compare `notes` with the second model's, and return `agreement_f1`, `disagreements` and three related shares.

    The result is empty without a second opinion. Two empty transcriptions have an agreement of 1.
    """
    if not opinion or not opinion.performances:
        return {}
    other = opinion.performances[0].notes
    ours, theirs = matched_notes(notes, other)
    disputed = np.concatenate([np.delete(notes.onset, ours), np.delete(other.onset, theirs)])
    total = len(notes) + len(other)
    confidence = confidence_statistics(other, opinion.rejected_peaks)
    return {
        "agreement_f1": 2 * len(ours) / total if total else 1.0,
        "disagreements": _worst_stretches(notes.onset[ours], disputed, opinion.waveform.duration_s),
        "unconfirmed_share": 1 - len(ours) / len(notes) if len(notes) else 0.0,
        # A note that only the second model is sure of is likelier to be missing than one that it merely suspects.
        "missed_share": float(np.square(np.delete(other.confidence, theirs)).sum()) / max(1, len(other)),
        "second_doubt": 1 - confidence.get("confidence_mean", 0.0),
    }


def _worst_stretches(agreed: Array, disputed: Array, duration_s: float) -> list[dict[str, float]]:
    """The stretches of poor agreement, those with the most unmatched notes first."""
    steps = int(duration_s // _STEP_S) + 1
    hits, misses = (np.bincount((times // _STEP_S).astype(int), minlength=steps) for times in (agreed, disputed))
    is_poor = (misses >= _FEWEST_DISPUTED) & (2 * hits < _POOR_AGREEMENT * (2 * hits + misses))
    runs = [list(run) for poor, run in itertools.groupby(range(steps), is_poor.__getitem__) if poor]
    return [
        {
            "start_s": float(run[0] * _STEP_S),
            "end_s": float(min((run[-1] + 1) * _STEP_S, duration_s)),
            "agreement_f1": float(2 * hits[run].sum() / (2 * hits[run].sum() + misses[run].sum())),
        }
        for run in sorted(runs, key=lambda run: -misses[run].sum())[:_STRETCHES_KEPT]
    ]
