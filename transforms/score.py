"""Score each transcription, or ready-made estimate, against its reference MIDI."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import apache_beam as beam

from formats.audio.excerpt import WHOLE, Excerpt
from formats.errors import RecordingError
from formats.midi import read_midi
from formats.performance import Performance
from model.scoring.alignment import misalignment
from model.scoring.metrics import frame_scores, note_scores, score_performance
from transforms.storage.buckets import CloudFlags
from transforms.storage.folder import StorageError, read_file
from transforms.work.options import PedalExtension
from transforms.work.task import Outcome, Task, failure

SweepPoint = tuple[str, float]
"""The name of a threshold, and a value for it."""


def _read_performance(location: str, role: str, flags: CloudFlags) -> Performance:
    try:
        return read_midi(read_file(location, flags))
    except FileNotFoundError as error:
        raise RecordingError(f"missing_{role}", f"no such file: {location}") from error
    except (RecordingError, StorageError) as error:
        raise RecordingError(f"unreadable_{role}", f"{location}: {error}") from error


def read_estimate(task: Task, flags: CloudFlags) -> Outcome:
    try:
        played = _read_performance(task.location, "estimate", flags).retimed(shift=task.estimate_start_s)
        return Outcome(task, performances=[played if task.excerpt == WHOLE else played.within(*task.excerpt)])
    except Exception as error:  # One bad piece never stops a run.
        return Outcome(task, failure(error))


def _excerpt_of(reference: Performance, excerpt: Excerpt) -> Performance:
    if reference.end <= excerpt.start_s:
        raise RecordingError(
            "bad_range",
            f"the reference ends at {reference.end:.1f} s, before the start at {excerpt.start_s:g} s; "
            "start and end apply to the MIDI as well as the audio",
        )
    return reference.within(*excerpt)


def score(outcome: Outcome, extension: PedalExtension, sweep: Sequence[SweepPoint], flags: CloudFlags) -> Outcome:
    """The outcome's performances give way to its scores. Audio that decoded only in part is not scored."""
    if outcome.verdict.reason not in ("", "silent"):
        return replace(outcome, verdict=outcome.verdict._replace(status="failed"), performances=[])
    try:
        reference = _read_performance(outcome.task.reference, "reference", flags)
        reference = reference if extension == "none" else reference.extended_by_pedal()
        if outcome.task.excerpt != WHOLE:
            reference = _excerpt_of(reference, outcome.task.excerpt)
        estimate, *swept = (
            played.extended_by_pedal() if extension == "both" else played for played in outcome.performances
        )
        measures = {"duration_s": reference.end} | outcome.measures | score_performance(reference, estimate)
        measures |= {"note_count": len(estimate.notes), "reference_note_count": len(reference.notes)}
        measures |= misalignment(reference.notes, estimate.notes, measures["note_f1"])
        measures["sweep"] = [
            {"setting": setting, "value": value}
            | note_scores(reference.notes, other.notes)
            | frame_scores(reference.notes, other.notes)
            for (setting, value), other in zip(sweep, swept, strict=True)
        ]
    except Exception as error:
        return replace(outcome, verdict=failure(error), performances=[])
    return replace(outcome, performances=[], measures=measures)


@dataclass(eq=False)
class ReadEstimates(beam.PTransform):
    flags: CloudFlags

    def expand(self, tasks: Any) -> Any:
        return tasks | "Read" >> beam.Map(read_estimate, self.flags)


@dataclass(eq=False)
class ScorePieces(beam.PTransform):
    extension: PedalExtension
    sweep: Sequence[SweepPoint]
    flags: CloudFlags

    def expand(self, outcomes: Any) -> Any:
        return outcomes | "Score" >> beam.Map(score, self.extension, self.sweep, self.flags)
