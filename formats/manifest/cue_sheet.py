"""A CUE sheet as a table, with a row for each track."""

import os
import re

from formats.audio.media_files import MEDIA_SUFFIXES
from formats.errors import UsageError
from formats.table.delimited import numbered_lines
from formats.table.reading import Table, from_rows

_FRAMES_PER_S = 75
_TEXTS = {"TITLE": "title", "PERFORMER": "performer", "SONGWRITER": "composer", "COMPOSER": "composer"}
_COLUMNS = ("source", "start", "end", "cue_track", "title", "performer", "composer", "album")


def cue_table(text: str, base: str) -> Table | None:
    """None for any other text. A track runs to the start of the next, so the gap keeps its last chord's decay."""
    if not all(re.search(rf"(?im)(^|\r)\s*{start}", text[:20_000]) for start in (r"FILE\s+\S", r"TRACK\s+\d+\s+\w")):
        return None
    disc: dict[str, str] = {}
    tracks: list[tuple[int, dict[str, str]]] = []
    current, file = disc, ""
    for line, content in numbered_lines(text):
        command, rest = [*re.sub(r"(?i)^REM\s+", "", content.strip()).split(None, 1), "", ""][:2]
        command = command.upper()
        if command == "FILE":
            file = _on_disk(_unquoted(re.sub(r"(?i)\s+(WAVE|MP3|AIFF|BINARY|MOTOROLA|FLAC|APE|MP4)$", "", rest)), base)
        elif command == "TRACK" and re.match(r"\d+\s", rest):
            current = disc | {"album": disc.get("title", ""), "title": "", "cue_track": rest.split()[0]}
            tracks += [(line, current)] * ("AUDIO" in rest.upper())
        elif command in _TEXTS:
            current[_TEXTS[command]] = _unquoted(rest)
        elif command == "INDEX" and re.match(r"0?1\s", rest):
            time = re.fullmatch(r"\d+\s+(\d+):([0-5]?\d):(\d\d?)", rest)
            if not time or int(time[3]) >= _FRAMES_PER_S:
                raise UsageError(
                    f"line {line}: {rest!r} is not an index with minutes:seconds:frames, at 75 frames a second"
                )
            current |= {
                "source": file,
                "start": f"{60 * int(time[1]) + int(time[2]) + int(time[3]) / _FRAMES_PER_S:.10g}",
            }
    for (line, track), (_, following) in zip(tracks, [*tracks[1:], (0, {})], strict=False):
        if "start" not in track:
            raise UsageError(f"line {line}: the track has no INDEX 01")
        track["end"] = following.get("start", "") if following.get("source") == track["source"] else ""
    return from_rows(
        [(0, list(_COLUMNS)), *((line, [track.get(name, "") for name in _COLUMNS]) for line, track in tracks)]
    )


def _unquoted(text: str) -> str:
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] == '"' else text


def _on_disk(name: str, base: str) -> str:
    """A sheet often still names the WAV that was compressed after the rip."""
    if os.path.exists(os.path.join(base, name)):
        return name
    others = [os.path.splitext(name)[0] + suffix for suffix in MEDIA_SUFFIXES]
    present = [other for other in others if os.path.exists(os.path.join(base, other))]
    return present[0] if len(present) == 1 else name
