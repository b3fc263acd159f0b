"""Find each piece's ready-made estimate: in a file, in a folder, or in a corpus of ours."""

import os
import posixpath
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from formats.audio.excerpt import WHOLE
from formats.corpus.audio_table import AUDIO_TABLE, audio_places
from formats.corpus.event_tables import midi_path
from formats.errors import UsageError
from formats.manifest.dataset import Piece, is_midi, midi_by_stem
from formats.manifest.ids import safe_name
from formats.manifest.sources import stem_of
from pipelines.corpus.open_corpus import metadata_pieces, read_info
from transforms.storage.folder import Folder


class Estimate(NamedTuple):
    location: str
    start_s: float = 0.0
    """Where in the recording its times count from."""


def find_estimates(pieces: Sequence[Piece], estimates: Folder) -> list[Estimate]:
    """One that is not found gets the path where it should be."""
    if is_midi(estimates.root) and not os.path.isdir(estimates.root):
        if len(pieces) > 1:
            raise UsageError(f"--estimates is one file, but the dataset has {len(pieces):,} pieces. Give a folder.")
        return [Estimate(estimates.root)]
    if not estimates.is_remote and not os.path.isdir(estimates.root):
        raise UsageError(f"No such folder of estimates: {estimates.root}")
    if read_info(estimates):
        return _in_corpus(pieces, estimates)
    available = estimates.listing()
    by_stem = midi_by_stem(available)
    # Joined as text, an absolute or climbing name would lead to the reference itself.
    names = [posixpath.normpath("/" + piece.name).lstrip("/") for piece in pieces]
    return [
        Estimate(estimates.path(name if name in available else by_stem.get(posixpath.splitext(name)[0], name)))
        for name in names
    ]


def _in_corpus(pieces: Sequence[Piece], corpus: Folder) -> list[Estimate]:
    """By the audio's place, else the row's `midi_filename`, else a name that only one finished row has."""
    places = dict(audio_places(data)) if (data := corpus.read_if_there(AUDIO_TABLE)) else {}
    rows: dict[object, set[str]] = defaultdict(set)
    for piece in metadata_pieces(corpus):
        columns = [name for name in ("id", "source", "midi_path", "midi_filename") if name in piece.column_names]
        for row in (row for row in piece.select(columns).to_pylist() if row["midi_path"]):
            name = posixpath.basename(row["midi_path"]).removesuffix(".mid")
            place = places.get(name)
            keys = [("id", row["id"]), ("midi", row.get("midi_filename"))]
            if place:
                keys += [(place.location, place.excerpt), (stem_of(row["source"]), place.excerpt)]
            for key in keys:
                rows[key].add(name)
    found = []
    for piece in pieces:
        stems = [stem_of(piece.audio), posixpath.splitext(posixpath.basename(piece.name))[0]]
        parts = dict.fromkeys([piece.excerpt, WHOLE])
        # Each key comes with the start to assume for a corpus that has no table of its audio.
        choices: list[tuple[object, float]] = [((piece.audio, part), part.start_s) for part in parts]
        choices.append((("midi", piece.name), piece.excerpt.start_s))
        choices += [((stem, part), part.start_s) for part in parts for stem in stems]
        choices += [(("id", safe_name(stem + part.label)), part.start_s) for part in parts for stem in stems]
        matches = ((min(rows[key]), start_s) for key, start_s in choices if len(rows.get(key, ())) == 1)
        name, start_s = next(matches, (f"(no single finished row is {stems[1]})", 0.0))
        found.append(
            Estimate(corpus.path(midi_path(name)), places[name].excerpt.start_s if name in places else start_s)
        )
    return found
