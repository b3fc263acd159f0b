"""The columns of `metadata.parquet`, which docs/corpus.md describes one by one."""

from collections.abc import Mapping, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from formats.redaction import redacted
from formats.table.reading import Table

METADATA = "metadata.parquet"

_READ_FROM_THE_USER = ("id", "source", "split", "midi_filename")
_STRETCH = pa.struct([("start_s", pa.float64()), ("end_s", pa.float64()), ("kind", pa.string())])
SCHEMA = pa.schema(
    [
        *((name, pa.string()) for name in ("id", "source", "status", "reason", "detail", "midi_path", "model")),
        ("duration_s", pa.float64()),
        *((name, pa.int64()) for name in ("note_count", "pedal_count")),
        ("flags", pa.list_(pa.string())),
        *((name, pa.float64()) for name in ("estimated_f1", "piano_solo_score")),
        ("non_piano", pa.list_(_STRETCH)),
        *((name, pa.string()) for name in ("duplicate_of", "split")),
        *((name, pa.int64()) for name in ("sample_rate", "channels", "pitch_min", "pitch_max", "pitch_count")),
        *(
            (name, pa.float64())
            for name in (
                *("level_db", "peak_db", "clipped_share", "silence_share", "bandwidth_hz", "tuning_cents"),
                *("notes_per_s", "peak_notes_per_s", "pitch_entropy_bits", "velocity_mean", "velocity_std"),
                *("polyphony_mean", "short_note_share", "longest_silence_s", "pedal_share"),
                *("confidence_mean", "low_confidence_share", "near_miss_share"),
            )
        ),
    ]
)


def metadata_table(rows: Sequence[Mapping[str, Any]], manifest: Table) -> pa.Table:
    return with_user_columns(pa.Table.from_pylist(rows, SCHEMA), manifest.data)


def with_user_columns(table: pa.Table, theirs: pa.Table) -> pa.Table:
    """Our columns, then the user's. One of theirs that has one of our names becomes `manifest_<name>`."""
    ours = table.column_names
    for name, column in zip(theirs.column_names, map(_without_credentials, theirs.columns), strict=True):
        if name in ours:
            if name in _READ_FROM_THE_USER and column.equals(table[name]):
                continue
            while name in table.column_names or name in theirs.column_names:
                name = f"manifest_{name}"
        table = table.append_column(name, column)
    return table


def composers(table: Table) -> list[str]:
    """From a `composer` column, MAESTRO's, or GiantMIDI's two."""
    names = zip(
        table.first_text("composer", "canonical_composer"),
        table.first_text("firstname"),
        table.first_text("surname"),
        strict=True,
    )
    return [composer or f"{first} {last}".strip() for composer, first, last in names]


def _without_credentials(column: pa.ChunkedArray) -> pa.ChunkedArray:
    kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
    if kind not in (pa.string(), pa.large_string()) or not pc.any(pc.match_substring(column.cast(kind), "://")).as_py():
        return column
    return pa.chunked_array([[cell and redacted(cell) for cell in column.to_pylist()]], kind)
