"""`rows/audio_folders.json`: every `--audio_dir` that a corpus has used, so that `remove` finds its downloads."""

import contextlib
import json

from pipelines.history.stored_rows import ROWS
from transforms.storage.folder import Folder

_NAME = f"{ROWS}/audio_folders.json"


def audio_folders(corpus: Folder) -> list[str]:
    """Return the absolute location of each audio folder that a run has used."""
    with contextlib.suppress(ValueError, TypeError):
        return list(map(str, json.loads(corpus.read_if_there(_NAME) or b"[]")))
    return []


def remember_audio_folder(corpus: Folder, location: str) -> None:
    """Add an absolute location to `audio_folders`."""
    if location not in (known := audio_folders(corpus)):
        corpus.write(_NAME, json.dumps([*known, location], indent=2).encode() + b"\n")
