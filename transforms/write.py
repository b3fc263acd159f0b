"""The last stage of every pipeline: a recording's files, then its record."""

from dataclasses import dataclass, field, replace
from typing import Any

import apache_beam as beam

from formats.corpus.event_tables import recording_files
from formats.corpus.measures import Provenance
from transforms.storage.record_store import STARTED_SUFFIX, RecordStore, encoded_work_fingerprint
from transforms.work.counters import count_record
from transforms.work.task import Outcome


def write_outcome(
    outcome: Outcome, store: RecordStore, stamp: str, limits: list[float], provenance: Provenance | None = None
) -> str:
    """Store an outcome and return its id. A failure never replaces a success, and nothing replaces a withdrawal."""
    record = replace(outcome.record(stamp), limits=limits)
    earlier = store.read(record.id)
    if not (earlier and earlier.is_withdrawn):
        files = recording_files(record.id, outcome.performances[0]) if outcome.performances else {}
        if files:
            record.measures.update(provenance or {})
            record.measures["work_fingerprint"] = encoded_work_fingerprint(outcome.performances[0].notes)
        count_record(store.write(record, files, may_replace_done=record.status == "done"))
    store.folder.delete(store.path(record.id, STARTED_SUFFIX))
    return record.id


@dataclass(eq=False)
class WriteResults(beam.PTransform):
    """`Outcome` to the id of its stored record."""

    store: RecordStore
    stamp: str
    limits: list[float] = field(default_factory=list)
    provenance: Provenance | None = None

    def expand(self, outcomes: Any) -> Any:
        """Write each outcome."""
        return outcomes | "Write" >> beam.Map(write_outcome, self.store, self.stamp, self.limits, self.provenance)
