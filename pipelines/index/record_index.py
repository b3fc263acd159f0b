"""The records of a corpus, read through an index that is safe to delete.

A row of the index counts only while its files have the sizes and times of change that it noted. Any other record
is read again, and on a local disk its outputs are hashed.
"""

import contextlib
import os
import tempfile
from collections.abc import Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from formats.atomic import remove_leftovers
from formats.corpus.records import Record
from formats.digests import sha256
from formats.performance import Array
from pipelines.index.listing import MISSING, Listing, version_number
from pipelines.index.parts import ROWS_PER_GROUP, ROWS_PER_PART, SCHEMA, Part, index_row, write_parts
from transforms.storage.buckets import FileState
from transforms.storage.record_store import RecordStore

INDEX = "index"
# Below this, a local corpus is hashed whole in a moment.
_FEWEST_INDEXED = 200
_MOST_SMALL_PARTS = 8
_REMOTE_READERS = 10
_NAMES_PER_REQUEST = 1000


class RecordIndex:
    def __init__(self, store: RecordStore, parts: Sequence[Part] = ()) -> None:
        self.store, self._folder, self._parts = store, store.folder, list(parts)
        self._seen_names: set[str] = set()
        self._leftover_folders: set[str] = set()

    def __len__(self) -> int:
        return sum(int(part.is_valid.sum()) for part in self._parts)

    def scan(self, columns: Sequence[str]) -> Iterator[pa.Table]:
        """In pieces, and in one order until the next `refresh` or `save`."""
        for part in self._parts:
            yield from part.valid_rows(columns)

    def table(self, columns: Sequence[str]) -> pa.Table:
        """In one piece, since Arrow would otherwise join the pieces for each `take`."""
        pieces = ([piece[name] for piece in self.scan([name])] for name in columns)
        chunks = ([chunk for column in own for chunk in column.chunks] for own in pieces)
        joined = [
            pa.concat_arrays(own) if own else pa.array([], SCHEMA.field(name).type)
            for name, own in zip(columns, chunks, strict=True)
        ]
        return pa.table(joined, names=list(columns))

    def refresh(self, records_only: bool = False) -> bool:
        """Returns whether anything has changed. `records_only` takes known outputs to be as they were."""
        before = [(part, part.is_valid.copy()) for part in self._parts]
        self._open_new_parts()
        listing = Listing(self._folder.files(self.store.under if records_only else ""), self.store.under)
        self._leftover_folders |= listing.leftover_folders
        is_covered = np.zeros(len(listing) + 1, bool)
        for part in self._parts:
            self._validate(part, listing, is_covered, records_only)
        self._parts += write_parts(self._read_others(listing, is_covered, records_only))
        known = sum(int(was.sum()) for _, was in before)
        return len(self) != known or any((part.is_valid != was).any() for part, was in before)

    def forget(self, ids: Collection[str]) -> None:
        """For records that were redone. In a bucket, one that comes out the same keeps its version."""
        wanted = pa.array(ids, pa.string())
        for part in self._parts if ids else ():
            for rows, group in part.groups(["id"]) if part.is_valid.any() else ():
                part.is_valid[rows] &= ~pc.is_in(group["id"], wanted).to_numpy()

    def has_changed(self) -> bool:
        """Whether another launcher has finished recordings. In a bucket, each saves its index before its tables."""
        if self._folder.is_remote and set(self._saved_names()) <= self._seen_names:
            return False
        return self.refresh(records_only=True)

    def save(self) -> None:
        if not self._folder.is_remote and len(self) < _FEWEST_INDEXED:
            return
        small = [part for part in self._parts if part.is_valid.sum() < ROWS_PER_PART // 2]
        merged = small if len(small) > _MOST_SMALL_PARTS else [part for part in small if part.is_valid.mean() < 0.5]
        fresh = write_parts(_regrouped(piece for part in merged for piece in part.valid_rows(SCHEMA.names)))
        self._parts = [part for part in self._parts if part not in merged] + fresh
        unsaved = [part for part in self._parts if not part.is_saved]
        if unsaved and not self._folder.is_remote:
            self._make_durable(unsaved)
        for part in unsaved:
            self._folder.write_from(f"{INDEX}/{part.name}", part.file)
            part.is_saved = True
            self._seen_names.add(part.name)
        for name in {part.name for part in merged if part.is_saved} - {part.name for part in self._parts}:
            self._folder.delete(f"{INDEX}/{name}")

    def record_states(self, ids: Collection[str]) -> dict[str, FileState]:
        """As they are now, by path, for telling when these records are replaced."""
        paths = {f"{self.store.under}/{name}.json" for name in ids}
        if len(paths) * _NAMES_PER_REQUEST > len(self):
            return (
                {path: state for path, state in self._folder.files(self.store.under) if path in paths} if paths else {}
            )
        states = {}
        for path in paths:
            with contextlib.suppress(FileNotFoundError):
                states[path] = self._folder.state(path)
        return states

    def remove_leftovers(self) -> None:
        for folder in () if self._folder.is_remote else self._leftover_folders:
            remove_leftovers(self._folder.path(folder))

    def _make_durable(self, parts: Sequence[Part]) -> None:
        """What was hashed may be only in memory. The index must not outlast it in a power cut."""
        if hasattr(os, "sync") and sum(len(part.is_valid) for part in parts) > _FEWEST_INDEXED:
            return os.sync()
        for piece in (piece for part in parts for piece in part.valid_rows(["paths"])):
            for path in pc.list_flatten(piece["paths"]).to_pylist():
                with contextlib.suppress(OSError), open(self._folder.path(path), "r+b") as file:
                    os.fsync(file.fileno())
        return None

    def _saved_names(self) -> list[str]:
        return sorted(path.removeprefix(f"{INDEX}/") for path, _ in self._folder.files(INDEX) if path.endswith(".part"))

    def _open_new_parts(self) -> None:
        for name in self._saved_names():
            if name not in self._seen_names:
                self._seen_names.add(name)
                with contextlib.suppress(FileNotFoundError):
                    file = self._open(f"{INDEX}/{name}")
                    # A damaged part stands as one with nothing valid, which `save` deletes.
                    self._parts.append(Part.opened(name, file) or Part(name, file, True, np.zeros(1, bool)))

    def _open(self, path: str) -> IO[bytes]:
        file = tempfile.TemporaryFile() if self._folder.is_remote else open(self._folder.path(path), "rb")  # noqa: SIM115
        if self._folder.is_remote:
            self._folder.copy_out(path, file)
        return file

    def _validate(self, part: Part, listing: Listing, is_covered: Array, records_only: bool) -> None:
        covered = []
        for rows, group in part.groups(["paths", "sizes", "versions"]) if part.is_valid.any() else ():
            paths, sizes, versions = (pc.list_flatten(column) for column in group.columns)
            counts = pc.list_value_length(group["paths"]).to_numpy()
            firsts = np.cumsum(counts) - counts
            looked_at = firsts if records_only else np.arange(len(paths))
            places = listing.places(paths.take(looked_at).to_pylist())
            size, version = listing.states(places)
            noted = versions.to_numpy()[looked_at]
            # A bucket's outputs have no version noted: an object there is whole, or absent.
            is_same = (size == sizes.to_numpy()[looked_at]) & ((version == noted) | (noted == MISSING))
            if not records_only:
                is_same, places = np.logical_and.reduceat(is_same, firsts), places[firsts]
            part.is_valid[rows] &= is_same & ~is_covered[places]
            covered.append(places[part.is_valid[rows]])
        for places in covered:
            is_covered[places] = True

    def _read_others(self, listing: Listing, is_covered: Array, records_only: bool) -> Iterator[pa.Table]:
        def row_of(path: str) -> dict[str, Any] | None:
            return self._read(path, listing, records_only)

        with ThreadPoolExecutor(_REMOTE_READERS) as pool:
            pending: list[dict[str, Any]] = []
            for paths in listing.record_paths():
                unread = [
                    path
                    for path, is_known in zip(paths, is_covered[listing.places(paths)], strict=True)
                    if not is_known
                ]
                for start in range(0, len(unread), ROWS_PER_GROUP // 4):
                    pending += filter(
                        None,
                        (pool.map if self._folder.is_remote else map)(
                            row_of, unread[start : start + ROWS_PER_GROUP // 4]
                        ),
                    )
                    if len(pending) >= ROWS_PER_GROUP:
                        yield pa.Table.from_pylist(pending, SCHEMA)
                        pending = []
            yield pa.Table.from_pylist(pending, SCHEMA)

    def _read(self, path: str, listing: Listing, records_only: bool) -> dict[str, Any] | None:
        if not (record := Record.from_bytes(self._folder.read_if_there(path) or b"")):
            return None
        sizes, versions = (each.tolist() for each in listing.states(listing.places([path, *record.files])))
        states, is_whole = {path: (sizes[0], versions[0])}, True
        for (name, written), listed_size in zip(record.files.items(), sizes[1:], strict=True):
            if self._folder.is_remote:
                states[name] = written["size"] if records_only else listed_size, MISSING
                is_whole &= states[name][0] == written["size"]
                continue
            try:
                size, version = self._folder.state(name)
                states[name] = size, version_number(version)
                is_whole &= sha256(self._folder.read(name)) == written["sha256"]
            except FileNotFoundError:
                states[name], is_whole = (MISSING, MISSING), False
        return index_row(record, states, is_whole)


def _regrouped(pieces: Iterator[pa.Table]) -> Iterator[pa.Table]:
    pending: list[pa.Table] = []
    for piece in pieces:
        pending.append(piece)
        if sum(map(len, pending)) >= ROWS_PER_GROUP:
            yield pa.concat_tables(pending)
            pending = []
    if pending:
        yield pa.concat_tables(pending)


def index_of(store: RecordStore, records: Sequence[tuple[Record, bool]]) -> RecordIndex:
    """Of records that are in memory already, each with whether its files are whole."""
    rows = [index_row(record, {}, is_whole) for record, is_whole in records]
    return RecordIndex(store, write_parts([pa.Table.from_pylist(rows, SCHEMA)]))
