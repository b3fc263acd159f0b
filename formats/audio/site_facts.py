"""What a site says of a recording that its file does not. It is kept beside a download, for later runs."""

import contextlib
import json
import posixpath
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class SiteFacts:
    duration_s: float | None = None
    is_spliced: bool = False
    """It was joined from all of a stream's fragments, so a jump in its timestamps loses nothing."""
    chapters: list[tuple[float, str]] = field(default_factory=list)
    """The start and the title of each."""

    @classmethod
    def of(cls, info: dict[str, Any]) -> "SiteFacts":
        """From yt-dlp's description of a download."""
        chapters = [
            (float(each.get("start_time") or 0), str(each.get("title") or "")) for each in info.get("chapters") or ()
        ]
        return cls(info.get("duration"), str(info.get("protocol")).startswith(("m3u8", "http_dash")), chapters)

    def to_bytes(self) -> bytes:
        return json.dumps(vars(self)).encode()

    @classmethod
    def from_bytes(cls, data: bytes | None) -> "SiteFacts":
        with contextlib.suppress(ValueError, TypeError):
            return cls(**json.loads(data or b"{}"))
        return cls()


def facts_name(audio_name: str) -> str:
    return posixpath.splitext(audio_name)[0] + ".site.json"
