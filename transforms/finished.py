"""Whether a task has been done since it was planned, as when a runner repeats a bundle."""

from dataclasses import dataclass

from formats.corpus.records import Record
from formats.digests import sha256
from formats.manifest.sources import is_local
from transforms.fetch.fetcher import has_changed
from transforms.storage.record_store import RecordStore
from transforms.work import activity
from transforms.work.task import Task


@dataclass(frozen=True)
class FinishedWork:
    store: RecordStore
    stamp: str

    def holds(self, task: Task) -> bool:
        record = Record.from_bytes(self.store.folder.read_if_there(f"{self.store.under}/{task.id}.json") or b"")
        if not record or (record.status, record.identity, record.stamp) != ("done", task.identity, self.stamp):
            return False
        # The record may be the very one that the task is to replace.
        if task.is_redo and not self._is_sound(record, task):
            return False
        activity.announce(lambda listener: listener.finished(record))
        return True

    def _is_sound(self, record: Record, task: Task) -> bool:
        if is_local(task.location) and record.input and has_changed(task.location, record.input):
            return False
        read = self.store.folder.read_if_there
        is_intact = all(sha256(read(name) or b"") == written["sha256"] for name, written in record.files.items())
        return is_intact and not record.took_another_track(task.track)
