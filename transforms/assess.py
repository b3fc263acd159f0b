"""Describe each transcription, and leave out what is not piano if the user asks."""

from dataclasses import dataclass, replace
from typing import Any

import apache_beam as beam
import numpy as np

from formats.performance import Performance
from model.quality.duplicates import landmarks
from model.quality.music_statistics import music_statistics
from transforms.work.task import Outcome


def without_stretches(performance: Performance, stretches: list[dict[str, Any]]) -> Performance:
    edges = [stretch[edge] for stretch in stretches for edge in ("start_s", "end_s")]
    notes, pedals = (
        np.searchsorted(edges, events.onset, side="right") % 2 == 0
        for events in (performance.notes, performance.pedals)
    )
    return Performance(performance.notes[notes], performance.pedals[pedals])


def assess(outcome: Outcome, drop_non_piano: bool) -> Outcome:
    if not outcome.performances:
        return outcome
    performance = outcome.performances[0]
    if drop_non_piano:
        performance = without_stretches(performance, outcome.measures["non_piano"])
    statistics = music_statistics(performance.as_transcribed(), outcome.measures["duration_s"])
    return replace(
        outcome,
        performances=[performance],
        measures=outcome.measures | statistics | {"landmarks": landmarks(performance.notes)},
    )


@dataclass(eq=False)
class AssessQuality(beam.PTransform):
    drop_non_piano: bool

    def expand(self, outcomes: Any) -> Any:
        return outcomes | "Measure" >> beam.Map(assess, self.drop_non_piano)
