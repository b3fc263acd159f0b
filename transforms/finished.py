"""Skip a task that has been done since it was planned, as when a runner repeats a bundle."""

from dataclasses import dataclass

from formats.corpus.records import Record
from formats.digests import sha256
from transforms.storage.inputs import has_changed
from transforms.storage.record_store import FAILED_SUFFIX, STARTED_SUFFIX, RecordStore
from transforms.work import activity
from transforms.work.task import Task

CRASHED = "crashed"


@dataclass(frozen=True)
class FinishedWork:
    """A worker's view of the records."""

    store: RecordStore
    stamp: str
    deaths_before_isolation: int = 2
    """A recording runs in a child process once this many attempts at it have ended without a record."""

    @classmethod
    def on(cls, store: RecordStore, stamp: str, is_remote: bool) -> "FinishedWork":
        """Return the view for a runner. A remote one retries a bundle only a few times, so it isolates sooner."""
        return cls(store, stamp, 1) if is_remote else cls(store, stamp)

    def holds(self, task: Task) -> bool:
        """Return whether the task's result is stored already, or its recording has been withdrawn."""
        record = self.store.read(task.id)
        if not record or not (record.is_withdrawn or self._is_result_of(record, task)):
            return False
        # No outcome follows, so the marker would stay, and count as a death when the bundle is repeated again.
        self.store.folder.delete(self.store.path(task.id, STARTED_SUFFIX))
        activity.announce(lambda listener: listener.finished(record))
        return True

    def has_crashed_before(self, task: Task) -> bool:
        """Return whether the task is to be redone though its last attempt ended as `crashed`."""
        if not task.is_redo:
            return False
        attempts = (self.store.read(task.id, suffix) for suffix in (".json", FAILED_SUFFIX))
        return any(attempt and attempt.reason == CRASHED for attempt in attempts)

    def _is_result_of(self, record: Record, task: Task) -> bool:
        if (record.identity, record.stamp) != (task.identity, self.stamp):
            return False
        if not task.is_redo:
            return record.status == "done" or record.reason == CRASHED
        if record.status != "done":
            return False
        # The record may be the very one that the task is to replace.
        if task.place and record.measures.get("place") != task.place:
            return False
        if record.input and has_changed(task.location, record.input, self.store.folder.flags):
            return False
        read = self.store.folder.read_if_there
        is_intact = all(sha256(read(name) or b"") == written["sha256"] for name, written in record.files.items())
        return is_intact and not record.took_another_track(task.track)
