"""One JSON record for each recording. It is written last, so its presence marks the recording finished."""

from __future__ import annotations

import json
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

Status = Literal["done", "skipped", "failed"]

RECORDS_FOLDER = "records"

# A later run leaves these alone unless the file changes or the user asks. Any other failure may pass, and is retried.
PERMANENT_REASONS = frozenset(
    {
        *("removed", "private", "geo_blocked", "playlist", "unsupported_page", "too_large", "too_long"),
        *("unavailable", "media_missing"),
        *("empty_file", "not_audio", "no_audio_stream", "no_samples", "too_short", "non_finite_audio", "bad_range"),
    }
)


class Verdict(NamedTuple):
    status: Status
    reason: str = ""
    detail: str = ""


@dataclass
class Record:
    id: str
    key: str
    """A digest of what names the row: its id in the manifest, else its source and excerpt."""
    identity: str
    """A digest of the source and excerpt."""
    stamp: str
    """A digest of the model and settings that made the result."""
    source: str
    status: Status
    reason: str = ""
    detail: str = ""
    limits: list[float] = field(default_factory=list)
    """The limits in force, so that a refusal is looked at again when they change."""
    input: dict[str, Any] = field(default_factory=dict)
    """`size`, `mtime_ns` and `sha256` of a local source."""
    files: dict[str, dict[str, Any]] = field(default_factory=dict)
    """`size` and `sha256` of each output, by its path in the corpus."""
    measures: dict[str, Any] = field(default_factory=dict)

    def took_another_track(self, wanted: int | None) -> bool:
        """A row that asked for a track, and no longer does, gets the file's default again."""
        return (
            "audio_track" in self.measures
            and self.measures.get("asked_track") != wanted
            and wanted != self.measures["audio_track"]
        )

    def to_bytes(self) -> bytes:
        return json.dumps(vars(self), allow_nan=False, separators=(",", ":")).encode()

    @classmethod
    def from_bytes(cls, data: bytes) -> Record | None:
        """None for a damaged record."""
        try:
            record = cls(**json.loads(data))
            is_sound = record.status in ("done", "failed") and all(
                {"size", "sha256"} <= set(f) for f in record.files.values()
            )
        except (ValueError, TypeError, AttributeError):
            return None
        return record if is_sound else None
