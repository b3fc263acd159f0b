"""Audio with reference MIDI: a table in MAESTRO's columns, or a folder of pairs."""

import fnmatch
import logging
import os
import posixpath
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from formats.audio.excerpt import WHOLE, Excerpt
from formats.audio.media_files import is_media, visible_files
from formats.errors import RecordingError, UsageError, suggestion
from formats.evaluation.pairing import pair_files
from formats.manifest.sources import path_source, printable
from formats.manifest.time_columns import TimeChoice, find_time_columns
from formats.table.compression import COMPRESSED_SUFFIXES
from formats.table.reading import NoHeader, Table, column_key, from_rows, read_table

logger = logging.getLogger(__name__)

MIDI_SUFFIXES = (".mid", ".midi")
_NAMES_SHOWN = 10


class NotADatasetTable(UsageError):
    """A table has no `midi_filename` column."""


@dataclass(frozen=True)
class Piece:
    """A recording with its reference. `name` is the `midi_filename` as written; `audio` and `midi` are locations."""

    name: str
    audio: str
    midi: str
    columns: dict[str, str]
    excerpt: Excerpt = WHOLE
    """Of the audio, and of the MIDI unless `midi_is_cut`."""
    midi_is_cut: bool = False
    track: int | None = None


def find_table(names: Sequence[str]) -> str | None:
    """The name of MAESTRO's table among a folder's file names, else of its only CSV, else None."""
    maestro = sorted(name for name in names if fnmatch.fnmatch(name, "maestro-v*") and name.endswith((".csv", ".json")))
    tables = [name for name in names if name.endswith(".csv")]
    tables = tables or [name for name in names if name.endswith(tuple(f".csv{each}" for each in COMPRESSED_SUFFIXES))]
    return maestro[0] if maestro else tables[0] if len(tables) == 1 else None


def parse_pieces(
    data: bytes, base: str, split: str, encoding: str | None = None, times: TimeChoice | None = None
) -> list[Piece]:
    """Read a table with `midi_filename` and `audio_filename`, whose relative paths start from `base`.

    Returns the rows of `split`, or all of them if it is "all" or the table has no such column.
    """
    try:
        table = read_table(data, lambda cells: "midifilename" in map(column_key, cells), encoding)
    except NoHeader as error:
        raise NotADatasetTable(f"the table has no midi_filename column: {error}") from error
    if not table.name_of("midi_filename"):
        raise NotADatasetTable(f"the table has no midi_filename column, only {', '.join(table.data.column_names)}")
    return _pieces(table, base, split, times)


def read_pieces(location: str, split: str, pattern: str = "*") -> list[Piece]:
    """The pieces of `split` whose MIDI names match the glob `pattern`.

    `location` is a local table, a folder that holds one, or a folder of recordings and MIDI files with the same names.
    """
    path = Path(location).absolute()
    try:
        name = find_table(os.listdir(path)) if path.is_dir() else None
        table = path / name if name else path
        try:
            pieces = (
                paired_files(path) if table.is_dir() else parse_pieces(table.read_bytes(), str(table.parent), split)
            )
        except NotADatasetTable:
            if not name or not (pieces := paired_files(path)):
                raise
    except (OSError, UsageError) as error:
        raise UsageError(f"Cannot read the dataset {location}: {getattr(error, 'strerror', error)}.") from error
    pieces = [piece for piece in pieces if fnmatch.fnmatch(piece.name, pattern)]
    if not pieces:
        raise UsageError(f"{location} has no recordings with a MIDI file of the same name that match {pattern!r}.")
    return pieces


def paired_files(folder: Path) -> list[Piece]:
    """Apply `paired_names` to a local folder."""
    return paired_names(visible_files(str(folder)), str(folder))


def paired_names(names: Iterable[str], base: str, needs_audio: bool = True) -> list[Piece]:
    """A piece for each recording among `names`, relative to `base`, that `pair_files` finds a MIDI file for.

    With `needs_audio`, recordings that are left out are logged, and a doubt raises `UsageError`, unless the dataset
    keeps its MIDI beside its audio: other files of the same name are then taken to be strays.
    """
    names = sorted(names)
    recordings = list(filter(is_media, names))
    found = pair_files(recordings, list(filter(is_midi, names)))
    pairs = [[name, found.pairs[name]] for name in recordings if name in found.pairs]
    beside = {audio: midi for audio, midi in pairs if posixpath.dirname(audio) == posixpath.dirname(midi)}
    if beside:
        # Tools write their transcriptions beside the audio, where they would hide the references.
        further = pair_files(recordings, set(filter(is_midi, names)) - set(beside.values())).pairs
        rivals = {audio: [midi, further[audio]] for audio, midi in beside.items() if audio in further}
        if rivals and len(beside) < len(pairs):
            raise _doubt_error(base, rivals)
        if rivals:
            logger.warning("Of these references, the one beside the recording is used:\n%s", describe_doubts(rivals))
    if needs_audio:
        if found.doubts and not beside:
            raise _doubt_error(base, found.doubts)
        if pairs and (unpaired := [name for name in recordings if name not in found.pairs]):
            shown = ", ".join(map(repr, unpaired[:_NAMES_SHOWN]))
            logger.warning(
                "Recordings left out for want of a reference MIDI file (%s): %s", f"{len(unpaired):,}", shown
            )
    rows = [["audio_filename", "midi_filename"], *([printable(name) for name in pair] for pair in pairs)]
    return _pieces(from_rows(list(enumerate(rows))), base, "all") if pairs else []


def _doubt_error(base: str, doubts: Mapping[str, Sequence[str]]) -> UsageError:
    return UsageError(
        f"Cannot tell which MIDI file belongs to which recording in {base}:\n{describe_doubts(doubts)}\n"
        "Rename them, or give a table with audio_filename and midi_filename as the dataset"
    )


def describe_doubts(doubts: Mapping[str, Sequence[str]]) -> str:
    """Indented lines that name the first few files in doubt, each with its candidates."""
    lines = [f"  {name!r}: {' or '.join(map(repr, doubts[name][:_NAMES_SHOWN]))}?" for name in sorted(doubts)]
    if len(lines) > _NAMES_SHOWN:
        lines[_NAMES_SHOWN:] = [f"  and {len(lines) - _NAMES_SHOWN:,} more"]
    return "\n".join(lines)


def midi_pieces(names: Iterable[str], base: str) -> list[Piece]:
    """A piece with no audio for each MIDI file among `names`, which are relative to `base`."""
    sources = [path_source(name, base) for name in sorted(filter(is_midi, names))]
    return [Piece(source.shown, "", source.location, {"midi_filename": source.shown}) for source in sources]


def is_midi(name: str) -> bool:
    """Whether a file name has a MIDI suffix."""
    return name.lower().endswith((*MIDI_SUFFIXES, ".rmi", ".smf"))


def midi_by_stem(names: Iterable[str]) -> dict[str, str]:
    """The MIDI files among `names`, by their paths without the suffix. Of two with one path, the shorter wins."""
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
    if used:
        logger.info("Dataset: %s. They apply to the audio and to the MIDI.", used)
    for remark in found.warnings:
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
