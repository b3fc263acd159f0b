"""A CUE sheet as a table, with a row for each track."""

import os
import posixpath
import re
import unicodedata
from collections import Counter

from formats.audio.containers import CUE_FRAMES_PER_S
from formats.audio.media_files import is_media
from formats.errors import UsageError
from formats.manifest.sources import path_source
from formats.table.delimited import numbered_lines
from formats.table.reading import Table, from_rows

_TEXTS = {"TITLE": "title", "PERFORMER": "performer", "SONGWRITER": "composer", "COMPOSER": "composer"}
_COLUMNS = ("source", "start", "end", "cue_track", "title", "performer", "composer", "album")


def cue_table(text: str, base: str) -> Table | None:
    """Read a CUE sheet whose files are relative to `base`, or return None for any other text.

    A track runs to the start of the next, so that it keeps the decay of its last chord.
    """
    if not all(re.search(rf"(?im)(^|\r)\s*{start}", text[:20_000]) for start in (r"FILE\s+\S", r"TRACK\s+\d+\s+\w")):
        return None
    disc: dict[str, str] = {}
    tracks: list[tuple[int, dict[str, str]]] = []
    current, file = disc, ""
    for line, content in numbered_lines(text):
        command, rest = [*re.sub(r"(?i)^REM\s+", "", content.strip()).split(None, 1), "", ""][:2]
        command = command.upper()
        if command == "FILE":
            file = _unquoted(re.sub(r"(?i)\s+(WAVE|MP3|AIFF|BINARY|MOTOROLA|FLAC|APE|MP4)$", "", rest))
        elif command == "TRACK" and re.match(r"\d+\s", rest):
            current = disc | {"album": disc.get("title", ""), "title": "", "cue_track": rest.split()[0]}
            if "AUDIO" in rest.upper():
                tracks.append((line, current))
        elif command in _TEXTS:
            current[_TEXTS[command]] = _unquoted(rest)
        elif command == "INDEX" and re.match(r"0?1\s", rest):
            time = re.fullmatch(r"\d+\s+(\d+):([0-5]?\d):(\d\d?)", rest)
            if not time or int(time[3]) >= CUE_FRAMES_PER_S:
                raise UsageError(
                    f"line {line}: {rest!r} is not an index with minutes:seconds:frames, at 75 frames a second"
                )
            current |= {
                "source": file,
                "start": f"{60 * int(time[1]) + int(time[2]) + int(time[3]) / CUE_FRAMES_PER_S:.10g}",
            }
    found = {name: _on_disk(name, base) for name in {track["source"] for _, track in tracks if "source" in track}}
    uses = Counter(found.values())
    for _, track in tracks:
        # Two files of the sheet are never taken to be one.
        if "source" in track and uses[found[track["source"]]] == 1:
            track["source"] = found[track["source"]]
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
    """A sheet often names a WAV that was compressed after the rip, or a path on the Windows machine that made it."""
    path = name.replace("\\", "/")
    if os.path.exists(path_source(name, base).location):
        return name
    *folders, file = path.split("/")
    for start in range(len(folders) + 1):
        parent = _existing_folder(folders[start:], base)
        if parent is None:
            continue
        others = [other for other in _names_in(os.path.join(base, parent)) if is_media(other)]
        same_name = [other for other in others if _folded(other) == _folded(file)]
        same_stem = [other for other in others if _folded(_stem(other)) == _folded(_stem(file))]
        found = same_name or same_stem
        # The folder is there, so a file of this name in another one is a different recording.
        return posixpath.join(parent, found[0]) if len(found) == 1 else path
    return path


def _existing_folder(parts: list[str], base: str) -> str | None:
    """The folder's path as it is spelled on disk, in any letter case."""
    path = "/".join(parts)
    if os.path.isdir(os.path.join(base, path)):
        return path
    path = ""
    for part in parts:
        names = [name for name in _names_in(os.path.join(base, path)) if _folded(name) == _folded(part)]
        if len(names) != 1 and part not in (".", ".."):
            return None
        path = posixpath.join(path, names[0] if names else part)
    return path


def _names_in(folder: str) -> list[str]:
    try:
        return os.listdir(folder)
    except (OSError, ValueError):
        return []


def _stem(name: str) -> str:
    return posixpath.splitext(name)[0]


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()
