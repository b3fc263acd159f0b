"""Find each piece's ready-made estimate: in a file, in a folder, or in a corpus of ours."""

import logging
import os
import posixpath
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from formats.audio.excerpt import WHOLE
from formats.corpus.audio_table import AUDIO_TABLE, audio_places
from formats.corpus.event_tables import midi_path
from formats.errors import UsageError
from formats.evaluation.pairing import added_words, pair_files
from formats.manifest.dataset import Piece, is_midi
from formats.manifest.ids import safe_name
from formats.manifest.sources import stem_of
from formats.table.reading import column_key
from pipelines.corpus.open_corpus import metadata_pieces, read_info
from transforms.storage.folder import Folder

logger = logging.getLogger(__name__)


class Estimate(NamedTuple):
    """Where a piece's ready-made transcription is, or should be."""

    location: str
    start_s: float = 0.0
    """The time in the recording at which its times start."""
    candidates: tuple[str, ...] = ()
    """The files that it could be, if that is in doubt."""


def find_estimates(pieces: Sequence[Piece], estimates: Folder) -> list[Estimate]:
    """Return an `Estimate` for each piece. `estimates` is a MIDI file, a folder of them, or a corpus."""
    if is_midi(estimates.root) and not os.path.isdir(estimates.root):
        if len(pieces) > 1:
            raise UsageError(f"--estimates is one file, but the dataset has {len(pieces):,} pieces. Give a folder.")
        return [Estimate(estimates.root)]
    if not estimates.is_remote and not os.path.isdir(estimates.root):
        raise UsageError(f"No such folder of estimates: {estimates.root}")
    if read_info(estimates):
        return _in_corpus(pieces, estimates)
    return _in_folder(pieces, estimates)


def _in_folder(pieces: Sequence[Piece], folder: Folder) -> list[Estimate]:
    """By the reference's name, else by the recording's, which is what most tools name their output after."""
    files = {name for name, _ in folder.files() if is_midi(name) and not posixpath.basename(name).startswith("._")}
    midi_names = [_relative(piece.name) for piece in pieces]
    audio_names = [_relative(_audio_name(piece)) for piece in pieces]
    references = {piece.midi for piece in pieces}
    # A tool may write beside the references. They stand for their own estimates only if there is nothing else.
    files = {name for name in files if folder.path(name) not in references} or files
    by_midi = pair_files(set(midi_names), files, allows_affixes=True)
    by_audio = pair_files(set(filter(None, audio_names)), files, allows_affixes=True)
    owners = {name: midi for midi, name in by_midi.pairs.items()}
    found = []
    examples: dict[str, tuple[str, str]] = {}
    for midi, audio in zip(midi_names, audio_names, strict=True):
        name = midi if midi in files else by_midi.pairs.get(midi)
        if not name and by_audio.pairs.get(audio) not in owners:
            name = by_audio.pairs.get(audio)
        if name and posixpath.splitext(name)[0] != posixpath.splitext(midi)[0]:
            examples.setdefault(added_words(midi, name), (name, midi))
        candidates = [] if name else by_midi.doubts.get(midi) or by_audio.doubts.get(audio, [])
        if not name and folder.path(midi) in references:
            name = f"(an estimate for {posixpath.basename(midi)})"
        found.append(Estimate(folder.path(name or midi), candidates=tuple(candidates)))
    for name, midi in list(examples.values())[:10]:
        logger.info("Paired by a similar name: the estimate %r with %r.", name, midi)
    return found


def _audio_name(piece: Piece) -> str:
    return next((cell for name, cell in piece.columns.items() if column_key(name) == "audiofilename"), "")


def _relative(name: str) -> str:
    """Joined to the folder as it is, an absolute path or one with `..` would lead to the reference itself."""
    return posixpath.normpath("/" + name.replace("\\", "/")).lstrip("/")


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
