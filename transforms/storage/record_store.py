"""The records of a run, which are its resume state."""

import contextlib
import gzip
import json
import posixpath
import zlib
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace

from formats.atomic import remove_leftovers
from formats.corpus.records import RECORDS_FOLDER, Record
from formats.digests import sha256
from transforms.storage.buckets import FileState
from transforms.storage.folder import Folder
from transforms.work import activity

_REMOTE_READERS = 10


@dataclass(frozen=True)
class Snapshot:
    """A folder at one moment, from a single listing."""

    files: dict[str, FileState] = field(default_factory=dict)
    records: dict[str, Record] = field(default_factory=dict)
    """By path."""
    damaged: list[str] = field(default_factory=list)

    def by_key(self) -> dict[str, Record]:
        return {record.key: record for record in self.records.values()}


@dataclass(frozen=True)
class RecordStore:
    folder: Folder
    under: str = RECORDS_FOLDER

    def write(self, record: Record, files: Mapping[str, bytes], may_replace_done: bool = True) -> Record:
        """The files, then the record. None is synced: after a power cut, their hashes show what to redo."""
        path = f"{self.under}/{record.id}.json"
        if not may_replace_done:
            earlier = Record.from_bytes(self.folder.read_if_there(path) or b"")
            if earlier and (earlier.status, earlier.identity, earlier.stamp) == ("done", record.identity, record.stamp):
                return earlier
        for name, data in files.items():
            self.folder.write(name, data, durable=False)
        record = replace(
            record, files={name: {"size": len(data), "sha256": sha256(data)} for name, data in files.items()}
        )
        self.folder.write(path, record.to_bytes(), durable=False)
        activity.announce(lambda listener: listener.finished(record))
        return record

    def snapshot(self, earlier: Snapshot | None = None, records_only: bool = False) -> Snapshot:
        """Only records that are new since `earlier`, or since a bucket's cache was saved, are read."""
        files = self.folder.listing(self.under if records_only else "")
        if earlier is None:
            earlier = self._cached() if self._cache_name in files else Snapshot()
        paths = sorted(path for path in files if posixpath.dirname(path) == self.under and path.endswith(".json"))
        found: dict[str, Record | None] = {
            path: earlier.records[path]
            for path in paths
            if path in earlier.records and earlier.files[path] == files[path]
        }
        unread = [path for path in paths if path not in found]
        with ThreadPoolExecutor(_REMOTE_READERS) as pool:
            contents = (
                pool.map(self.folder.read_if_there, unread)
                if self.folder.is_remote
                else map(self.folder.read_if_there, unread)
            )
            found.update((path, Record.from_bytes(data or b"")) for path, data in zip(unread, contents, strict=True))
        records = {path: record for path in paths if (record := found[path])}
        return Snapshot(files, records, [path for path in paths if path not in records])

    def faults(self, record: Record, snapshot: Snapshot, check_hashes: bool) -> Iterator[tuple[str, str]]:
        """(path, "missing" or "damaged") for each of a record's files that is not as it was written."""
        for name, written in record.files.items():
            if name not in snapshot.files:
                yield name, "missing"
            elif snapshot.files[name].size != written["size"] or (
                check_hashes and sha256(self.folder.read_if_there(name) or b"") != written["sha256"]
            ):
                yield name, "damaged"

    def tidy(self, snapshot: Snapshot) -> None:
        """After a run: clear what killed runs left on disk, or save a bucket's records as one object."""
        if self.folder.is_remote:
            entries = [[path, *snapshot.files[path], vars(record)] for path, record in snapshot.records.items()]
            self.folder.write(self._cache_name, gzip.compress(json.dumps(entries).encode(), 1))
            return
        for folder in {posixpath.dirname(path) for path in snapshot.files if path.endswith(".partial")}:
            remove_leftovers(self.folder.path(folder))

    @property
    def _cache_name(self) -> str:
        return f"{self.under}.cache"

    def _cached(self) -> Snapshot:
        with contextlib.suppress(OSError, EOFError, ValueError, TypeError, zlib.error):
            entries = json.loads(gzip.decompress(self.folder.read(self._cache_name)))
            files = {path: FileState(size, version) for path, size, version, _ in entries}
            return Snapshot(files, {path: Record(**values) for path, _, _, values in entries})
        return Snapshot()
