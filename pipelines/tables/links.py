"""The URLs at which a page opens and plays a row's recording."""

import math
import os
import urllib.parse
from pathlib import Path

from formats.audio.media_files import is_media
from formats.manifest.rows import Row
from formats.manifest.sources import embedded_audio, is_cloud, is_local, is_youtube
from formats.pages.corpus_report import SourceLink
from formats.redaction import redacted


def source_link(row: Row, kept: str | None) -> SourceLink:
    """Return the links for a manifest row. `kept` is the path or URL of its copy in `--audio_dir`, if any."""
    location = row.source.location
    page = _browser_url(kept if kept and is_local(location) else location)
    start_s, end_s = row.excerpt
    if is_youtube(location):
        page += f"&t={int(start_s)}s" if start_s else ""
    elif page and (start_s or math.isfinite(end_s)):
        times = f"{start_s:.10g},{end_s:.10g}" if math.isfinite(end_s) else f"{start_s:.10g}"
        page = f"{page.partition('#')[0]}#t={times}"
    # A browser plays only a file's default track.
    audio = audio_url(kept or location) if row.track is None else ""
    return SourceLink(page, audio, start_s)


def audio_url(location: str) -> str:
    """Return a URL from which a browser can play a file, or "" for a missing file, a web page or a secret URL."""
    if is_local(location):
        is_playable = os.path.isfile(location)
    else:
        is_playable = is_media(urllib.parse.urlsplit(location).path) and redacted(location) == location
        is_playable = is_playable and "=***" not in location  # Redacted when it was stored.
    return _browser_url(location) if is_playable else ""


def _browser_url(location: str) -> str:
    if embedded_audio(location):
        return ""
    if is_local(location):
        return Path(location).as_uri() if Path(location).is_absolute() else ""
    if not is_cloud(location):
        return redacted(location)
    host = "storage.cloud.google.com" if location.startswith("gs") else "s3.amazonaws.com"
    return f"https://{host}/{urllib.parse.quote(location[5:])}"
