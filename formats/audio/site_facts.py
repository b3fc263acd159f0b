"""A site's metadata for a recording. It is kept beside a download, for later runs."""

import contextlib
import json
import posixpath
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class SiteFacts:
    """A download's stated duration in seconds, its chapters, and how it was delivered."""

    duration_s: float | None = None
    is_spliced: bool = False
    """It was joined from all of a stream's fragments, so a jump in its timestamps loses nothing."""
    chapters: list[tuple[float, str]] = field(default_factory=list)
    """The start in seconds, and the title, of each."""

    @classmethod
    def of(cls, info: dict[str, Any]) -> "SiteFacts":
        """Read them from yt-dlp's info dictionary."""
        chapters = [
            (float(each.get("start_time") or 0), str(each.get("title") or "")) for each in info.get("chapters") or ()
        ]
        return cls(info.get("duration"), str(info.get("protocol")).startswith(("m3u8", "http_dash")), chapters)

    def to_bytes(self) -> bytes:
        """Return them as JSON."""
        return json.dumps(vars(self)).encode()

    @classmethod
    def from_bytes(cls, data: bytes | None) -> "SiteFacts":
        """Parse `to_bytes`. Missing or damaged data gives the defaults."""
        with contextlib.suppress(ValueError, TypeError):
            return cls(**json.loads(data or b"{}"))
        return cls()


def facts_name(audio_name: str) -> str:
    """Return the name of the metadata file that goes with a kept download."""
    return posixpath.splitext(audio_name)[0] + ".site.json"
