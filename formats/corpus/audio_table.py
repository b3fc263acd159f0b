"""`audio.parquet`: where the audio of each finished recording was, for training on a corpus and for scoring it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.parquet as pq

from formats.audio.excerpt import Excerpt

AUDIO_TABLE = "audio.parquet"
SCHEMA = pa.schema(
    [
        ("id", pa.string()),
        ("location", pa.string()),
        ("start_s", pa.float64()),
        ("end_s", pa.float64()),
        ("track", pa.int64()),
    ]
)


@dataclass(frozen=True)
class AudioPlace:
    """A recording's file or URL, the excerpt of it, and the audio track if one was chosen."""

    location: str
    excerpt: Excerpt
    track: int | None


def audio_places(data: bytes) -> Iterator[tuple[str, AudioPlace]]:
    """Yield each id with its place, from the bytes of `audio.parquet`."""
    for batch in pq.ParquetFile(pa.BufferReader(data)).iter_batches():
        for name, location, start_s, end_s, track in zip(*batch.to_pydict().values(), strict=True):
            yield name, AudioPlace(location, Excerpt(start_s, end_s or math.inf), track)
