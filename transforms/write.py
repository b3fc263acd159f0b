"""The last stage of both pipelines: a recording's files, then its record."""

from dataclasses import dataclass, field, replace
from typing import Any

import apache_beam as beam

from formats.corpus.event_tables import recording_files
from transforms.storage.record_store import RecordStore
from transforms.work.counters import count_record
from transforms.work.task import Outcome


def write_outcome(outcome: Outcome, store: RecordStore, stamp: str, limits: list[float]) -> str:
    files = recording_files(outcome.task.id, outcome.performances[0]) if outcome.performances else {}
    record = replace(outcome.record(stamp), limits=limits)
    # A runner may repeat a task, and a repeat that fails must not undo the success.
    count_record(store.write(record, files, may_replace_done=record.status == "done" or outcome.task.is_redo))
    return record.id


@dataclass(eq=False)
class WriteResults(beam.PTransform):
    store: RecordStore
    stamp: str
    limits: list[float] = field(default_factory=list)

    def expand(self, outcomes: Any) -> Any:
        return outcomes | "Write" >> beam.Map(write_outcome, self.store, self.stamp, self.limits)
