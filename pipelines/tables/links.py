"""Where a row's recording can be opened, and played, from the report."""

import math
import os
import urllib.parse
from pathlib import Path

from formats.audio.media_files import is_media
from formats.manifest.rows import Row
from formats.manifest.sources import is_cloud, is_local, is_youtube
from formats.pages.corpus_report import SourceLink
from formats.redaction import redacted


def source_link(row: Row, kept: str | None) -> SourceLink:
    """A URL loses its credentials, and so cannot be played."""
    location, (start_s, end_s) = row.source.location, row.excerpt
    audio = kept or location
    if is_local(audio):
        is_playable = os.path.isfile(audio)
    else:
        is_playable = is_media(urllib.parse.urlsplit(audio).path) and redacted(audio) == audio
    page = _address(kept if kept and is_local(location) else location) if location else ""
    if page and is_youtube(location):
        page += f"&t={int(start_s)}s" * bool(start_s)
    elif page and (start_s or math.isfinite(end_s)):
        page = page.partition("#")[0] + f"#t={start_s:.10g}" + f",{end_s:.10g}" * math.isfinite(end_s)
    return SourceLink(page, _address(audio) if is_playable else "", start_s)


def _address(location: str) -> str:
    if is_local(location):
        return Path(location).as_uri()
    if not is_cloud(location):
        return redacted(location)
    bucket, _, key = map(urllib.parse.quote, location[5:].partition("/"))
    return (
        f"https://storage.cloud.google.com/{bucket}/{key}"
        if location.startswith("gs")
        else f"https://s3.amazonaws.com/{bucket}/{key}"
    )
