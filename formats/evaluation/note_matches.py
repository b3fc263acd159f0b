"""A scored piece's estimate and reference, with the notes that matched, as one Parquet file."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from formats.performance import Array, Notes, Pedals, Performance

# `side` is "reference" or "estimate". A pedal press has no pitch, velocity or `is_matched`.
_SCHEMA = pa.schema(
    {
        "side": pa.string(),
        "onset": pa.float64(),
        "offset": pa.float64(),
        "pitch": pa.int16(),
        "velocity": pa.int16(),
        "confidence": pa.float32(),
        "is_matched": pa.bool_(),
    }
)


def matches_path(records_folder: str, piece_id: str) -> str:
    """Return the path of a piece's file in the evaluation's folder."""
    return f"{records_folder}/notes/{piece_id}.parquet"


@dataclass(frozen=True, eq=False)
class NoteMatches:
    """Both performances as they were scored, and which of their notes count for note F1."""

    reference: Performance
    estimate: Performance
    in_estimate: Array
    """A boolean for each note of the reference. False means missed."""
    in_reference: Array
    """A boolean for each note of the estimate. False means extra."""

    @classmethod
    def of(cls, reference: Performance, estimate: Performance, pairs: tuple[Array, Array]) -> "NoteMatches":
        """`pairs` holds the indices of the matched notes in the reference, and in the estimate."""
        in_estimate = np.isin(np.arange(len(reference.notes)), pairs[0])
        in_reference = np.isin(np.arange(len(estimate.notes)), pairs[1])
        return cls(reference, estimate, in_estimate, in_reference)

    def to_bytes(self) -> bytes:
        """Return the Parquet file, with a row for each note and pedal press. Times are in seconds."""
        tables = [
            _table("reference", self.reference.notes.columns() | {"is_matched": self.in_estimate}),
            _table("reference", self.reference.pedals.columns()),
            _table("estimate", self.estimate.notes.columns() | {"is_matched": self.in_reference}),
            _table("estimate", self.estimate.pedals.columns()),
        ]
        sink = pa.BufferOutputStream()
        pq.write_table(pa.concat_tables(tables), sink, compression="zstd", store_schema=False)
        return bytes(sink.getvalue())

    @classmethod
    def from_bytes(cls, data: bytes | None) -> "NoteMatches | None":
        """Read what `to_bytes` wrote. Returns None for a missing or damaged file."""
        try:
            table = pq.ParquetFile(pa.BufferReader(data or b"")).read(use_threads=False)
            reference, in_estimate = _side(table, "reference")
            estimate, in_reference = _side(table, "estimate")
        except (OSError, KeyError, pa.ArrowException):
            return None
        return cls(reference, estimate, in_estimate, in_reference)


def _table(side: str, columns: dict[str, Array]) -> pa.Table:
    count = len(columns["onset"])
    rest = [columns.get(name, pa.nulls(count)) for name in _SCHEMA.names[1:]]
    return pa.table([pa.repeat(side, count), *rest], names=_SCHEMA.names).cast(_SCHEMA)


def _side(table: pa.Table, side: str) -> tuple[Performance, Array]:
    table = table.filter(pc.equal(table["side"], side))
    # In the order that `Notes.of` gives, so that the booleans stay with their notes.
    notes = table.filter(table["pitch"].is_valid()).sort_by([("onset", "ascending"), ("pitch", "ascending")])
    pedals = table.filter(table["pitch"].is_null())
    played = Performance(Notes.of(*notes.columns[1:6]), Pedals.of(pedals["onset"], pedals["offset"]))
    return played, notes["is_matched"].to_numpy().astype(bool)
