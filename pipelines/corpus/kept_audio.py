"""Find a row's recording in `--audio_dir`."""

import functools
import os
import unicodedata
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

from formats.digests import text_digest
from formats.manifest.ids import safe_name
from formats.manifest.rows import Row
from formats.manifest.sources import is_local, is_web, is_youtube, stem_of


@dataclass(frozen=True)
class KeptAudio:
    locations: Mapping[str, str] = field(default_factory=dict)
    """By their paths in the folder, without the suffix."""

    def copy_of(self, row: Row) -> str | None:
        source = row.source
        if not self.locations or (is_local(source.location) and os.path.exists(source.location)):
            return None
        if is_web(source.location):
            names = [kept_name(row), row.audio_name, row.name, source.stem if is_youtube(source.location) else ""]
        else:
            # A path from another machine: look for its longest ending, as in 2018/piece for /data/2018/piece.wav.
            parts = [*source.shown.split("/")[:-1], stem_of(source.shown)]
            names = ["/".join(parts[start:]) for start in range(len(parts))] if is_local(source.location) else []
        names = [unicodedata.normalize("NFC", name) for name in names]
        found = next(filter(None, map(self.locations.get, names)), None)
        return found or (self._in_subfolders.get(names[0]) if len(names) == 1 else None)

    @functools.cached_property
    def _in_subfolders(self) -> dict[str, str]:
        """By a bare name that only one file has."""
        uses = Counter(name.rpartition("/")[2] for name in self.locations)
        return {
            bare: location for name, location in self.locations.items() if uses[bare := name.rpartition("/")[2]] == 1
        }


def kept_name(row: Row) -> str:
    """It follows from the source, so a row whose URL changes never picks up the old audio."""
    source = row.source
    if is_youtube(source.location):
        return safe_name(row.audio_name) if source.stem in row.audio_name else source.stem
    return f"{safe_name(source.stem)}-{text_digest(source.canonical)[:10]}"
