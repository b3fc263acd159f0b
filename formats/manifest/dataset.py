"""Audio with reference MIDI: a table in MAESTRO's columns, or a folder of pairs."""

import fnmatch
import logging
import os
import posixpath
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from formats.audio.excerpt import WHOLE, Excerpt
from formats.audio.media_files import is_media, visible_files
from formats.errors import RecordingError, UsageError, suggestion
from formats.manifest.sources import path_source
from formats.manifest.time_columns import TimeChoice, find_time_columns
from formats.table.reading import NoHeader, Table, column_key, from_rows, read_table

logger = logging.getLogger(__name__)

MIDI_SUFFIXES = (".mid", ".midi")


@dataclass(frozen=True)
class Piece:
    """`name` is the `midi_filename` as written; `audio` and `midi` are where the files are."""

    name: str
    audio: str
    midi: str
    columns: dict[str, str]
    excerpt: Excerpt = WHOLE
    """Of the audio, and of the MIDI unless `midi_is_cut`."""
    midi_is_cut: bool = False
    track: int | None = None


def find_table(names: Sequence[str]) -> str | None:
    """MAESTRO's own table among a folder's files, else its only CSV."""
    maestro = sorted(name for name in names if fnmatch.fnmatch(name, "maestro-v*") and name.endswith((".csv", ".json")))
    tables = [name for name in names if name.endswith(".csv")]
    return maestro[0] if maestro else tables[0] if len(tables) == 1 else None


def parse_pieces(
    data: bytes, base: str, split: str, encoding: str | None = None, times: TimeChoice | None = None
) -> list[Piece]:
    """The rows of one split, or of all if `split` is "all" or the table has no such column."""
    try:
        table = read_table(data, lambda cells: "midifilename" in map(column_key, cells), encoding)
    except NoHeader as error:
        raise UsageError(f"the table has no midi_filename column: {error}") from error
    if not table.name_of("midi_filename"):
        raise UsageError(f"the table has no midi_filename column, only {', '.join(table.data.column_names)}")
    return _pieces(table, base, split, times)


def read_pieces(location: str, split: str, pattern: str = "*") -> list[Piece]:
    """From a local table, a folder that holds one, or a folder with a MIDI file beside each recording."""
    path = Path(location).absolute()
    try:
        if path.is_dir() and (name := find_table(os.listdir(path))):
            path /= name
        pieces = paired_files(path) if path.is_dir() else parse_pieces(path.read_bytes(), str(path.parent), split)
    except (OSError, UsageError) as error:
        raise UsageError(f"Cannot read the dataset {location}: {getattr(error, 'strerror', error)}.") from error
    pieces = [piece for piece in pieces if fnmatch.fnmatch(piece.name, pattern)]
    if not pieces:
        raise UsageError(f"{location} has no recordings with a MIDI file of the same name that match {pattern!r}.")
    return pieces


def paired_files(folder: Path) -> list[Piece]:
    names = sorted(visible_files(str(folder)))
    midi = midi_by_stem(names)
    pairs = [[name, midi[stem]] for name in names if is_media(name) and (stem := posixpath.splitext(name)[0]) in midi]
    rows = [["audio_filename", "midi_filename"], *pairs]
    return _pieces(from_rows(list(enumerate(rows))), str(folder), "all") if pairs else []


def midi_pieces(names: Iterable[str], base: str) -> list[Piece]:
    """References with no audio."""
    sources = [path_source(name, base) for name in sorted(filter(is_midi, names))]
    return [Piece(source.shown, "", source.location, {"midi_filename": source.shown}) for source in sources]


def is_midi(name: str) -> bool:
    return name.lower().endswith((*MIDI_SUFFIXES, ".rmi", ".smf"))


def midi_by_stem(names: Iterable[str]) -> dict[str, str]:
    """Of two with one stem, the shorter suffix wins."""
    return {
        posixpath.splitext(name)[0]: name
        for name in sorted(filter(is_midi, names), key=lambda name: (-len(name), name))
    }


def _pieces(table: Table, base: str, split: str, times: TimeChoice | None = None) -> list[Piece]:
    splits = [name.casefold() for name in table.text("split")]
    takes_all = split == "all" or not table.name_of("split")
    if not takes_all and split.casefold() not in splits:
        known = sorted(set(splits))
        raise UsageError(
            f"no row has the split {split!r}; there are {', '.join(known)}, or use all.{suggestion(split, known)}"
        )
    if not table.lines:
        raise UsageError("the table has no rows")
    names = table.data.column_names
    cells = zip(*map(table.text, names), strict=True)
    pieces = []
    found = find_time_columns(table, times or TimeChoice())
    used = ", ".join(f"{kind} from {name!r}" for kind, name in found.used.items())
    for remark in [f"Dataset: {used}. They apply to the audio and to the MIDI."] * bool(used) + list(found.warnings):
        logger.info("%s", remark)
    for line, midi, audio, row_split, row, excerpt in zip(
        table.lines,
        table.text("midi_filename"),
        table.text("audio_filename"),
        splits,
        cells,
        found.excerpts(table),
        strict=True,
    ):
        if takes_all or row_split == split.casefold():
            if isinstance(excerpt, RecordingError):
                raise UsageError(f"line {line}: {excerpt}")
            reference = path_source(midi, base)
            pieces.append(
                Piece(
                    reference.shown,
                    path_source(audio, base).location,
                    reference.location,
                    dict(zip(names, row, strict=True)),
                    excerpt,
                )
            )
    return pieces
