"""The hashes of an export's shards and tables, which no record covers, and the check of a sharded export."""

import contextlib
import re
import tarfile
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import IO, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from formats.corpus.event_tables import events_path
from formats.corpus.metadata import METADATA
from formats.digests import stream_sha256
from formats.errors import UsageError
from pipelines.corpus.open_corpus import CHECKSUMS, metadata_pieces
from transforms.storage.folder import Folder

_LINE = re.compile(r"([0-9a-f]{64})  ((?:\w[\w.-]*/)*\w[\w.-]*)")


class ExportCheck(NamedTuple):
    """The result of `verify_export`."""

    is_sharded: bool
    """If so, the export has no records, and this is the whole check."""
    recordings: int
    """The number of recordings in shards."""
    files: int
    """The number of files checked."""
    faults: list[tuple[str, str]]
    """Each faulty file's path, and `missing` or `damaged`."""


def write_checksums(target: Folder, paths: Sequence[str]) -> None:
    """Write the hashes of the files at `paths` in the format of `sha256sum`."""
    target.write(CHECKSUMS, "".join(f"{_sha256(target, path)}  {path}\n" for path in paths).encode())


def is_sharded(folder: Folder) -> bool:
    """Whether `folder` is a sharded export, and not a corpus or a flat export."""
    with contextlib.suppress(UsageError):
        for batch in metadata_pieces(folder, ["midi_path"]):
            return any(".tar/" in path for path in batch["midi_path"].drop_null()[:1].to_pylist())
    return any(path.endswith(".tar") for path in _read_checksums(folder) or ())


def verify_export(folder: Folder) -> ExportCheck:
    """Check the files that `SHA256SUMS` lists. A corpus has none.

    A sharded export without that file, as earlier releases wrote, is checked against the counts in its metadata.
    """
    sharded, hashes = is_sharded(folder), _read_checksums(folder)
    recordings, counts = 0, Counter[str]()
    if sharded:
        with contextlib.suppress(UsageError):
            recordings, counts = _expected_counts(folder)
    if hashes is None:
        return ExportCheck(sharded, recordings, len(counts), list(_count_faults(folder, counts)))
    faults = list(_hash_faults(folder, hashes))
    if METADATA not in hashes or (not faults and counts.keys() - hashes.keys()):
        faults.append((CHECKSUMS, "damaged"))
    return ExportCheck(sharded, recordings, len(hashes), faults)


def _sha256(folder: Folder, path: str) -> str:
    with folder.reading(path) as file:
        return stream_sha256(file)


def _read_checksums(folder: Folder) -> dict[str, str] | None:
    data = folder.read_if_there(CHECKSUMS)
    if data is None:
        return None
    return {line[2]: line[1] for line in map(_LINE.fullmatch, data.decode(errors="replace").splitlines()) if line}


def _hash_faults(folder: Folder, hashes: dict[str, str]) -> Iterator[tuple[str, str]]:
    for path, expected in hashes.items():
        try:
            if _sha256(folder, path) != expected:
                yield path, "damaged"
        except FileNotFoundError:
            yield path, "missing"


def _expected_counts(folder: Folder) -> tuple[int, Counter[str]]:
    """The number of recordings, and for each shard file the number of MIDI files or rows that it should hold."""
    recordings, counts = 0, Counter[str]()
    for batch in metadata_pieces(folder, ["midi_path", "note_count", "pedal_count"]):
        recordings += len(batch)
        for row in batch.to_pylist():
            counts[row["midi_path"].rpartition("/")[0]] += 1
            counts[events_path(row["midi_path"], "notes")] += row["note_count"]
            counts[events_path(row["midi_path"], "pedals")] += row["pedal_count"]
    return recordings, counts


def _count_faults(folder: Folder, counts: Counter[str]) -> Iterator[tuple[str, str]]:
    for path, expected in counts.items():
        try:
            with folder.reading(path) as file:
                if _count(file, path) != expected:
                    yield path, "damaged"
        except FileNotFoundError:
            yield path, "missing"


def _count(file: IO[bytes], path: str) -> int | None:
    try:
        if not path.endswith(".tar"):
            return sum(map(len, pq.ParquetFile(file).iter_batches()))
        with tarfile.open(fileobj=file) as archive:
            return sum(member.name.endswith(".mid") for member in archive)
    except (OSError, pa.ArrowException, tarfile.TarError):
        return None
