"""Move a stored result to the id that the manifest now gives its recording."""

from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import pyarrow as pa
import pyarrow.parquet as pq

from formats.corpus.event_tables import parquet_bytes
from formats.corpus.records import Record
from formats.digests import sha256
from formats.manifest.ids import folded
from transforms.storage.record_store import FAILED_SUFFIX, STARTED_SUFFIX, RecordStore

_THREADS = 8


@dataclass(frozen=True)
class Rename:
    """One recording's change of id."""

    old_id: str
    new_id: str
    new_key: str
    keeps_old: bool = False
    """The old id is still a row of the tables, so the result is copied."""


def apply_renames(renames: Collection[Rename], store: RecordStore) -> None:
    """Rename records and their outputs. If this is interrupted, the next plan lists what is left."""
    with ThreadPoolExecutor(_THREADS) as pool:
        list(pool.map(lambda rename: _apply(rename, store), renames))


def output_paths(recording_id: str) -> list[str]:
    """Return the paths of a recording's MIDI, notes and pedals in a corpus."""
    return [f"midi/{recording_id}.mid", f"notes/{recording_id}.parquet", f"pedals/{recording_id}.parquet"]


def _apply(rename: Rename, store: RecordStore) -> None:
    if not (old := store.read(rename.old_id)):
        return
    new_paths = dict(zip(output_paths(old.id), output_paths(rename.new_id), strict=True))
    digests, files = {}, {}
    for path, written in old.files.items():
        # A damaged output keeps its old digest and is not copied, so the recording is transcribed again.
        digests[new_paths[path]] = written
        if (data := store.folder.read_if_there(path)) is not None and sha256(data) == written["sha256"]:
            files[new_paths[path]] = data = _with_id(data, rename.new_id) if path.endswith(".parquet") else data
            digests[new_paths[path]] = {"size": len(data), "sha256": sha256(data)}
    new = replace(old, id=rename.new_id, key=rename.new_key, files=digests, measures=old.measures.copy())
    new.measures.pop("renamed_from", None)
    if not rename.keeps_old:
        new.measures["renamed_from"] = old.id
    # On some file systems, ids that differ only in case name the same files.
    is_same_file = folded(old.id) == folded(new.id)
    if is_same_file:
        _delete(old, store)
    if not ((copied := store.read(new.id)) and copied.measures.get("renamed_from") == old.id):
        for path, data in files.items():
            store.folder.write(path, data)
        store.folder.write(store.path(new.id), new.to_bytes())
    if not is_same_file and not rename.keeps_old:
        _delete(old, store)


def _delete(record: Record, store: RecordStore) -> None:
    """The record goes last, so that an interruption leaves no file that nothing accounts for."""
    for path in (*record.files, *(store.path(record.id, end) for end in (FAILED_SUFFIX, STARTED_SUFFIX, ".json"))):
        store.folder.delete(path)


def _with_id(data: bytes, recording_id: str) -> bytes:
    table = pq.ParquetFile(pa.BufferReader(data)).read(use_threads=False)
    return parquet_bytes(table.set_column(0, "id", pa.repeat(recording_id, len(table))), store_schema=False)
