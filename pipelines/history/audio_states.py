"""The present size, version and hash of each row's audio file, with as few reads as possible."""

import contextlib
import posixpath
from collections import defaultdict
from collections.abc import Collection, Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from tqdm import tqdm

from formats.batching import batched
from formats.corpus.measures import InputState
from formats.manifest.sources import embedded_audio, is_cloud
from formats.performance import Array
from pipelines.history.row_table import row_dicts, unpacked
from pipelines.index.joins import is_true, take
from transforms.storage.buckets import CloudFlags
from transforms.storage.folder import Folder, StorageError
from transforms.storage.inputs import content_hash, input_state, input_version, source_state

_MOST_LISTINGS = 50
_HASH_THREADS = 4
_SCHEMA = pa.schema([("size", pa.int64()), ("version", pa.string())])


class AudioStates:
    """For the rows of `table` that are marked in `is_wanted`. Buckets are left alone if `flags` is None."""

    def __init__(self, table: pa.Table, is_wanted: Array, flags: CloudFlags | None) -> None:
        self._flags = flags
        self._locations = pa.table({"location": pc.coalesce(table["kept_audio"], table["location"])})
        self._hashes: dict[str, str | None] = {}
        is_web = is_true(pc.match_substring_regex(self._locations["location"], "^https?://"))
        files = np.flatnonzero(is_wanted & ~is_web)
        states = self._states(files)
        batches = (
            pa.record_batch([[each.get("size") for each in batch], list(map(input_version, batch))], _SCHEMA)
            for batch in batched(states)
        )
        numbers = np.full(len(table), -1)
        numbers[files] = np.arange(len(files))
        found = take(pa.Table.from_batches(batches, _SCHEMA), numbers)
        self.size: pa.ChunkedArray = found["size"]
        """In bytes. Null for a web page, and for a file that is missing."""
        self.version: pa.ChunkedArray = found["version"]

    def hashes(self, rows: Array) -> pa.Array:
        """Return the SHA-256 of these rows' files, or null for one that cannot be read. Each is read only once."""
        locations = list(map(unpacked, self._locations["location"].take(rows).to_pylist()))
        unread = list(dict.fromkeys(each for each in locations if each not in self._hashes))
        with (
            ThreadPoolExecutor(_HASH_THREADS) as pool,
            tqdm(desc="Comparing moved or touched audio", total=len(unread), unit="file", delay=5) as bar,
        ):
            # Small batches keep Ctrl-C quick.
            for batch in batched(unread, 2 * _HASH_THREADS):
                digests = pool.map(lambda location: content_hash(location, self._flags or ()), batch)
                self._hashes.update(zip(batch, digests, strict=True))
                bar.update(len(batch))
        return pa.array([self._hashes[location] for location in locations], pa.string())

    def _states(self, rows: Array) -> Iterator[InputState]:
        objects = {each for each in self._at(rows) if is_cloud(each) and not embedded_audio(each)}
        listed = {} if self._flags is None else _bucket_states(objects, self._flags)
        by_table: dict[str, InputState] = {}
        for location in self._at(rows):
            if is_cloud(location) and (self._flags is None or location in objects):
                yield listed.get(location, {})
            elif embedded := embedded_audio(location):
                # All the rows of one Parquet file have its state.
                if embedded.file not in by_table:
                    by_table[embedded.file] = source_state(location, self._flags or ())
                yield by_table[embedded.file]
            else:
                yield input_state(location)

    def _at(self, rows: Array) -> Iterator[str]:
        return (unpacked(row["location"]) for row in row_dicts(self._locations, rows))


def _bucket_states(locations: Collection[str], flags: CloudFlags) -> dict[str, InputState]:
    """A listing gives a thousand states for each request. Without the right to list, no change is noticed."""
    folders: dict[str, set[str]] = defaultdict(set)
    for location in locations:
        folders[location.split("/")[2] + location[:2]].add(posixpath.dirname(location))
    states: dict[str, InputState] = {}
    for own in folders.values():
        if len(own) > _MOST_LISTINGS:
            own = {min(own)[:5] + posixpath.commonpath([root[5:] for root in own])}
        for root in own:
            with contextlib.suppress(StorageError):
                for name, (size, version) in Folder(root, flags).files():
                    if f"{root}/{name}" in locations:
                        states[f"{root}/{name}"] = {"size": size, "version": version}
    return states
