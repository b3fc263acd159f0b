"""From a dataset's table to one scoring task for each piece."""

import os
import posixpath
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from formats.audio.media_files import visible_files
from formats.digests import text_digest
from formats.errors import UsageError, suggestion
from formats.manifest.dataset import Piece, find_table, is_midi, midi_pieces, paired_files, parse_pieces
from formats.manifest.ids import assign_ids
from formats.manifest.sources import is_cloud
from formats.manifest.time_columns import TimeChoice
from formats.table.reading import column_key
from pipelines.evaluation.estimates import Estimate, find_estimates
from transforms.fetch.fetcher import input_state
from transforms.storage.buckets import CloudFlags, FileState
from transforms.storage.folder import Folder, StorageError
from transforms.work.task import Task


def read_dataset(
    location: str,
    split: str,
    flags: CloudFlags,
    encoding: str | None,
    needs_audio: bool,
    times: TimeChoice | None = None,
) -> list[Piece]:
    folder, name = Folder.holding(location, flags)
    whole = Folder.at(location, flags)
    if is_midi(name) and not os.path.isdir(whole.root):
        if needs_audio:
            raise UsageError(
                f"{location} is MIDI, and a model needs audio. To score another MIDI file against it, pass --estimates."
            )
        return midi_pieces([name], folder.root)
    if os.path.isdir(whole.root) or (
        whole.is_remote and not name.endswith((".csv", ".tsv", ".json", ".jsonl", ".xlsx", ".parquet"))
    ):
        names = [name for name in whole.listing() if "/" not in name] if whole.is_remote else os.listdir(whole.root)
        folder, name = whole, find_table(names) or ""
        pairs = paired_files(Path(whole.root)) if not name and not whole.is_remote else []
        if not name and not needs_audio:
            with_audio = {piece.name: piece for piece in pairs}
            files = whole.listing() if whole.is_remote else visible_files(whole.root)
            pairs = [with_audio.get(piece.name, piece) for piece in midi_pieces(files, whole.root)]
        if pairs:
            return pairs
        if not name:
            raise UsageError(
                f"{location} has no maestro-v*.csv or .json, nor a single CSV. Name the table itself as --dataset"
                + ("." if whole.is_remote else ", or put each recording's reference beside it, as x.mid for x.wav.")
            )
    try:
        pieces = parse_pieces(folder.read(name), folder.root, split, encoding, times)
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
    found = find_estimates(pieces, estimates) if estimates else [Estimate(piece.audio) for piece in pieces]
    heard = [each.location for each in found]
    states = _states([*heard, *(piece.midi for piece in pieces)], flags)
    seen: Counter[str] = Counter()
    keys = []
    for piece in pieces:
        label = f"{piece.name}\n{posixpath.basename(piece.audio)}{piece.excerpt.label}"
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
            text_digest(repr([key, path, states[path], piece.midi, states[piece.midi]]) + f"{start_s}" * bool(start_s)),
            piece.name,
            path,
            piece.excerpt,
            reference=piece.midi,
            estimate_start_s=start_s,
        )
        for key, piece, (path, start_s) in zip(keys, pieces, found, strict=True)
    ]


def _states(locations: Sequence[str], flags: CloudFlags) -> dict[str, object]:
    """Each folder in a bucket is listed once."""
    listed: dict[str, FileState] = {}
    for root in {posixpath.dirname(location) for location in locations if is_cloud(location)}:
        listed |= {f"{root}/{name}": state for name, state in Folder(root, flags).listing().items()}
    return {location: listed.get(location) if is_cloud(location) else input_state(location) for location in locations}
