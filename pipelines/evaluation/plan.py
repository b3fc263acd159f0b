"""From a dataset's table to one scoring task for each piece."""

import os
import posixpath
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from formats.digests import text_digest
from formats.errors import UsageError, suggestion
from formats.manifest.dataset import MIDI_SUFFIXES, Piece, find_table, paired_files, parse_pieces
from formats.manifest.ids import assign_ids
from formats.manifest.sources import is_cloud
from formats.table.reading import column_key
from transforms.fetch.fetcher import input_state
from transforms.storage.buckets import CloudFlags, FileState
from transforms.storage.folder import Folder, StorageError
from transforms.work.task import Task


def read_dataset(location: str, split: str, flags: CloudFlags, encoding: str | None, needs_audio: bool) -> list[Piece]:
    folder, name = Folder.holding(location, flags)
    whole = Folder.at(location, flags)
    if os.path.isdir(whole.root) or (
        whole.is_remote and not name.endswith((".csv", ".tsv", ".json", ".jsonl", ".xlsx", ".parquet"))
    ):
        names = [name for name in whole.listing() if "/" not in name] if whole.is_remote else os.listdir(whole.root)
        folder, name = whole, find_table(names) or ""
        if not name and not whole.is_remote and (pairs := paired_files(Path(whole.root))):
            return pairs
        if not name:
            raise UsageError(
                f"{location} has no maestro-v*.csv or .json, nor a single CSV. Name the table itself as --dataset"
                + ("." if whole.is_remote else ", or put each recording's reference beside it, as x.mid for x.wav.")
            )
    try:
        pieces = parse_pieces(folder.read(name), folder.root, split, encoding)
    except FileNotFoundError as error:
        raise UsageError(
            f"No such dataset: {whole.root}. Give a MAESTRO folder, or a table with its columns."
        ) from error
    except StorageError:
        raise
    except UsageError as error:
        raise UsageError(f"Cannot use {folder.path(name)}: {error}") from error
    if needs_audio and "audiofilename" not in map(column_key, pieces[0].columns):
        raise UsageError(f"{folder.path(name)} has no audio_filename column, which a model needs.")
    return pieces


def group_column(pieces: Sequence[Piece], wanted: str | None) -> str | None:
    names = list(pieces[0].columns)
    found = next((name for name in names if wanted and column_key(name) == column_key(wanted)), None)
    if wanted and not found:
        raise UsageError(
            f"The dataset has no column {wanted!r} to group by, only {', '.join(names)}.{suggestion(wanted, names)}"
        )
    return found


def scoring_tasks(pieces: Sequence[Piece], estimates: Folder | None, flags: CloudFlags) -> list[Task]:
    """A task's identity covers the state of its files, so a changed one is scored again."""
    available = estimates.listing() if estimates else {}
    if estimates and not estimates.is_remote and not os.path.isdir(estimates.root):
        raise UsageError(f"No such folder of estimates: {estimates.root}")
    heard = [estimates.path(_estimate_name(piece, available)) if estimates else piece.audio for piece in pieces]
    states = _states([*heard, *(piece.midi for piece in pieces)], flags)
    seen: Counter[str] = Counter()
    keys = []
    for piece in pieces:
        label = f"{piece.name}\n{posixpath.basename(piece.audio)}"
        seen[label] += 1
        keys.append(text_digest(f"{label}\n{seen[label]}"))
    # Every id carries its key, so that it does not depend on which other pieces are in the split.
    ids = assign_ids(
        {key: f"{posixpath.basename(piece.name)[:80]}-{key[:10]}" for key, piece in zip(keys, pieces, strict=True)}, {}
    )
    return [
        Task(
            ids[key],
            key,
            text_digest(repr([key, path, states[path], piece.midi, states[piece.midi]])),
            piece.name,
            path,
            reference=piece.midi,
        )
        for key, piece, path in zip(keys, pieces, heard, strict=True)
    ]


def _estimate_name(piece: Piece, available: dict[str, FileState]) -> str:
    # Joined as text, an absolute or climbing name would lead to the reference itself.
    name = posixpath.normpath("/" + piece.name).lstrip("/")
    candidates = [name, *(posixpath.splitext(name)[0] + suffix for suffix in MIDI_SUFFIXES)]
    return next((candidate for candidate in candidates if candidate in available), name)


def _states(locations: Sequence[str], flags: CloudFlags) -> dict[str, object]:
    """Each folder in a bucket is listed once."""
    listed: dict[str, FileState] = {}
    for root in {posixpath.dirname(location) for location in locations if is_cloud(location)}:
        listed |= {f"{root}/{name}": state for name, state in Folder(root, flags).listing().items()}
    return {location: listed.get(location) if is_cloud(location) else input_state(location) for location in locations}
