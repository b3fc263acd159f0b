"""The index's files. Each row is a record, with the state in which it and its outputs were seen."""

import json
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from formats.corpus.metadata import MEASURES_SCHEMA
from formats.corpus.records import Record
from formats.digests import stream_sha256
from formats.performance import Array

ROWS_PER_GROUP = 1024
ROWS_PER_PART = 32 * ROWS_PER_GROUP
HISTOGRAMS = {"pitch_histogram": 128, "velocity_histogram": 32}
_TEXTS = ("key", "id", "identity", "stamp", "status", "reason", "detail")
_MEASURES = MEASURES_SCHEMA.names
SCHEMA = pa.schema(
    [
        # The record's own file comes first.
        ("paths", pa.list_(pa.string())),
        ("sizes", pa.list_(pa.int64())),
        ("versions", pa.list_(pa.int64())),
        ("is_whole", pa.bool_()),
        *((name, pa.string()) for name in (*_TEXTS, "for_planning")),
        *MEASURES_SCHEMA,
        *((name, pa.binary()) for name in (*HISTOGRAMS, "landmarks")),
    ]
)
_FOR_PLANNING = ("is_confirmed", "streak", "audio_track", "asked_track")


def index_row(record: Record, states: Mapping[str, tuple[int, int]], is_whole: bool) -> dict[str, Any]:
    measures = record.measures
    arrays = {name: np.array(measures.get(name) or [0] * size, "<i4").tobytes() for name, size in HISTOGRAMS.items()}
    planning = [record.limits, record.input, {name: measures[name] for name in _FOR_PLANNING if name in measures}]
    return (
        {name: measures.get(name) for name in _MEASURES}
        | {name: getattr(record, name) for name in _TEXTS}
        | arrays
        | {
            "paths": list(states),
            "sizes": [size for size, _ in states.values()],
            "versions": [version for _, version in states.values()],
            "is_whole": is_whole,
            "for_planning": json.dumps(planning, separators=(",", ":")),
            "landmarks": np.array(measures.get("landmarks", ()), "<i8").tobytes(),
        }
    )


@dataclass(eq=False)
class Part:
    """It stays open, so another launcher may delete it from the folder at any time."""

    name: str
    file: IO[bytes]
    is_saved: bool
    is_valid: Array
    """For each row, whether the files are still as it saw them, and no other row stands for them."""

    @classmethod
    def opened(cls, name: str, file: IO[bytes]) -> "Part | None":
        """None if it is damaged, or from a release with other columns."""
        if name != _name_of(file) or (reader := pq.ParquetFile(file)).schema_arrow.names != SCHEMA.names:
            return None
        return cls(name, file, True, np.ones(reader.metadata.num_rows, bool))

    def groups(self, columns: Sequence[str]) -> Iterator[tuple[slice, pa.Table]]:
        reader, start = pq.ParquetFile(self.file), 0
        for index in range(reader.num_row_groups):
            group = reader.read_row_group(index, list(columns), use_threads=False)
            yield slice(start, start + len(group)), group
            start += len(group)

    def valid_rows(self, columns: Sequence[str]) -> Iterator[pa.Table]:
        for rows, group in self.groups(columns) if self.is_valid.any() else ():
            yield group if self.is_valid[rows].all() else group.filter(self.is_valid[rows])


def write_parts(tables: Iterable[pa.Table]) -> list[Part]:
    """Into temporary files."""
    parts, tables = [], (table for table in tables if len(table))
    for first in tables:
        file, count = tempfile.TemporaryFile(), len(first)  # noqa: SIM115
        with pq.ParquetWriter(file, SCHEMA, compression="zstd", use_dictionary=False, write_statistics=False) as writer:
            writer.write_table(first.cast(SCHEMA))
            while count < ROWS_PER_PART and (table := next(tables, None)):
                writer.write_table(table.cast(SCHEMA))
                count += len(table)
        parts.append(Part(_name_of(file), file, False, np.ones(count, bool)))
    return parts


def _name_of(file: IO[bytes]) -> str:
    """Its own hash, so that damage shows."""
    file.seek(0)
    return f"{stream_sha256(file)[:32]}.part"
