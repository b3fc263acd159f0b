"""The finished rows of a corpus as a dataset: each recording, with its transcription for labels."""

from fnmatch import fnmatch
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from formats.corpus.audio_table import AUDIO_TABLE, audio_places
from formats.corpus.info import CORPUS_INFO
from formats.corpus.metadata import METADATA
from formats.corpus.selection import select
from formats.errors import UsageError
from formats.manifest.dataset import Piece, read_pieces
from formats.manifest.sources import embedded_audio, is_local


def is_corpus(location: str) -> bool:
    """Whether a local folder is a corpus."""
    return Path(location, CORPUS_INFO).is_file()


def training_pieces(location: str, split: str, pattern: str, where: str | None) -> list[Piece]:
    """The pieces of `split` whose MIDI paths match the glob `pattern`, from a corpus or what `read_pieces` takes.

    `where` is an SQL condition on a corpus's metadata.
    """
    if not is_corpus(location):
        if where:
            raise UsageError(f"`where` is a condition on a corpus's metadata, and {location} is not a corpus.")
        return read_pieces(location, split, pattern)
    folder = Path(location).absolute()
    try:
        rows = (
            select(pq.read_table(folder / METADATA), where or "true").select(["id", "midi_path", "split"]).to_pylist()
        )
        places = dict(audio_places((folder / AUDIO_TABLE).read_bytes()))
    except (OSError, pa.ArrowException) as error:
        raise UsageError(
            f"{location} lacks {METADATA} or {AUDIO_TABLE}. Run its transcribe command again, which writes them."
        ) from error
    rows = [row for row in rows if split in ("all", row["split"]) and fnmatch(row["midi_path"], pattern)]
    if not rows:
        raise UsageError(
            f"No finished recording of {location} is in the split {split!r} and meets {where or 'true'!r}."
        )
    if remote := [row["id"] for row in rows if not is_local(places[row["id"]].location)]:
        raise UsageError(
            f"The audio of {len(remote):,} recordings is not on this machine, such as {remote[0]}. Fetch it with "
            "--download_only into a local --audio_dir, and run the transcribe command with that again."
        )
    if embedded := [row["id"] for row in rows if embedded_audio(places[row["id"]].location)]:
        raise UsageError(
            f"The audio of {len(embedded):,} recordings is inside Parquet files, such as {embedded[0]}. Training reads "
            "only audio files: leave those rows out with `where`, or save their audio as files and transcribe those."
        )
    return [
        Piece(row["midi_path"], place.location, str(folder / row["midi_path"]), {}, place.excerpt, True, place.track)
        for row in rows
        for place in [places[row["id"]]]
    ]
