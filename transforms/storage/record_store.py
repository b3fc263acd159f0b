"""Read and write single records, and the two files that can stand beside one."""

import base64
import posixpath
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

from formats.atomic import remove_leftovers
from formats.corpus.measures import FileDigest
from formats.corpus.records import RECORDS_FOLDER, Record
from formats.digests import sha256
from formats.performance import Notes
from model.quality.work_fingerprints import work_fingerprint
from transforms.storage.buckets import FileState
from transforms.storage.folder import Folder
from transforms.work import activity

FAILED_SUFFIX = ".failed"
"""Of a failed attempt at a recording that has a successful record already."""
STARTED_SUFFIX = ".started"
"""Of a marker that a worker writes before an attempt. It outlasts the attempt only if the process dies."""


def encoded_work_fingerprint(notes: Notes) -> str:
    """Return the work fingerprint of `notes` in the form that a record stores."""
    return base64.b64encode(work_fingerprint(notes)).decode()


@dataclass(frozen=True)
class Snapshot:
    """A whole folder in memory. The commands use `RecordIndex` instead."""

    files: dict[str, FileState] = field(default_factory=dict)
    records: dict[str, Record] = field(default_factory=dict)
    """By path."""
    damaged: list[str] = field(default_factory=list)

    def by_key(self) -> dict[str, Record]:
        """Return the records by their `key`."""
        return {record.key: record for record in self.records.values()}


@dataclass(frozen=True)
class RecordStore:
    """The records in the subfolder `under` of an output folder."""

    folder: Folder
    under: str = RECORDS_FOLDER

    def path(self, recording_id: str, suffix: str = ".json") -> str:
        """Return the path of a record in the output folder."""
        return f"{self.under}/{recording_id}{suffix}"

    def read(self, recording_id: str, suffix: str = ".json") -> Record | None:
        """Return a record, or None if it is missing or damaged."""
        return Record.from_bytes(self.folder.read_if_there(self.path(recording_id, suffix)) or b"")

    def write(self, record: Record, files: Mapping[str, bytes], may_replace_done: bool = True) -> Record:
        """Write the files and then the record, and return the record with the files' digests.

        Without `may_replace_done`, an earlier success stays, and `record` is kept beside it. Nothing is flushed to
        the disk: after a power cut, the digests show what to redo.
        """
        for name, data in files.items():
            self.folder.write(name, data, durable=False)
        digests = {name: FileDigest(size=len(data), sha256=sha256(data)) for name, data in files.items()}
        record = replace(record, files=digests)
        if may_replace_done:
            self.folder.write(self.path(record.id), record.to_bytes(), durable=False)
        else:
            record = self._write_unless_done(record)
        activity.announce(lambda listener: listener.finished(record))
        return record

    def _write_unless_done(self, record: Record) -> Record:
        if self.folder.create(self.path(record.id), record.to_bytes(), durable=False):
            return record
        earlier = self.read(record.id)
        if not earlier or earlier.status == "failed":
            self.folder.write(self.path(record.id), record.to_bytes(), durable=False)
            return record
        self.folder.write(self.path(record.id, FAILED_SUFFIX), record.to_bytes(), durable=False)
        is_repeat = (earlier.identity, earlier.stamp) == (record.identity, record.stamp)
        return earlier if is_repeat and record.input.items() <= earlier.input.items() else record

    def mark_started(self, recording_id: str) -> int:
        """Note that an attempt begins, and return how many earlier attempts ended without a record."""
        path = self.path(recording_id, STARTED_SUFFIX)
        earlier = len(self.folder.read_if_there(path) or b"")
        self.folder.write(path, b"." * (earlier + 1), durable=False)
        return earlier

    def snapshot(self, earlier: Snapshot | None = None, records_only: bool = False) -> Snapshot:
        """Read every record into memory. `earlier` is not used."""
        files = self.folder.listing(self.under if records_only else "")
        paths = sorted(path for path in files if posixpath.dirname(path) == self.under and path.endswith(".json"))
        records = {path: record for path in paths if (record := self.read(posixpath.basename(path), ""))}
        return Snapshot(files, records, [path for path in paths if path not in records])

    def faults(self, record: Record, snapshot: Snapshot, check_hashes: bool) -> Iterator[tuple[str, str]]:
        """Yield (path, "missing" or "damaged") for each of a record's files that is not as it was written."""
        for name, written in record.files.items():
            if name not in snapshot.files:
                yield name, "missing"
            elif snapshot.files[name].size != written["size"] or (
                check_hashes and sha256(self.folder.read_if_there(name) or b"") != written["sha256"]
            ):
                yield name, "damaged"

    def tidy(self, snapshot: Snapshot) -> None:
        """Delete the partial files that killed runs left on a local disk."""
        for folder in {posixpath.dirname(path) for path in snapshot.files if path.endswith(".partial")}:
            remove_leftovers(self.folder.path(folder))
