"""Write the finished recordings that meet a condition as a dataset of their own, with a dataset card."""

import contextlib
import json
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

import pyarrow as pa
import pyarrow.parquet as pq
from pydantic import PositiveFloat
from tqdm import tqdm

from formats.atomic import remove_leftovers
from formats.config_file import Settings, validated
from formats.corpus.info import CORPUS_INFO
from formats.corpus.metadata import METADATA
from formats.corpus.records import RECORDS_FOLDER, Record
from formats.corpus.selection import select
from formats.digests import sha256, stream_sha256
from formats.errors import UsageError
from formats.pages.dataset_card import CARD_COLUMNS, dataset_card
from model.core.spec import Offsets
from pipelines.cli import command_line
from pipelines.cli.beam_flags import checked_beam_flags
from pipelines.corpus.naming import each_of, in_pieces
from pipelines.corpus.open_corpus import metadata_pieces, open_corpus
from pipelines.export.shards import Shard, member_name, plan_shards, write_shard
from pipelines.export.source import ExportSource
from transforms.storage.folder import Folder
from transforms.storage.record_store import RecordStore

_MARKER = "export.json"


class ExportSettings(Settings):
    where: str = "true"
    """A SQL condition on the columns of metadata.parquet."""
    output: str = "export"
    """A new or empty folder, or that of the same export, which is then resumed."""
    offsets: Offsets | None = None
    """End the notes when their sound stops, or when their keys are released. No audio is needed."""
    shard_mb: PositiveFloat | None = None
    """Write a few shards of about this size for each split, in place of files for each recording."""


def _export(argv: Sequence[str] | None) -> int:
    parser = command_line.Parser("export", __doc__)
    parser.add_argument("corpus", help="The corpus folder.")
    parser.add_settings("export", ExportSettings, list(ExportSettings.model_fields))
    given, rest = parser.split(argv)
    cloud_flags = tuple(checked_beam_flags({}, rest, parser.spellings))
    folder, info = open_corpus(given.pop("corpus"), cloud_flags)
    settings = validated(ExportSettings, given)
    source, target = ExportSource(folder, info, settings.offsets), Folder.at(settings.output, cloud_flags)
    counts, pieces = zip(
        *((len(piece), select(piece, settings.where).select(CARD_COLUMNS)) for piece in metadata_pieces(folder)),
        strict=True,
    )
    subset = pa.concat_tables(pieces)
    if not len(subset):
        raise UsageError(f"No finished recording meets the condition {settings.where!r}.")
    _claim(target, source, settings)

    shards = (
        list(plan_shards(subset.select(["id", "split", "note_count"]), settings.shard_mb)) if settings.shard_mb else []
    )
    work = _write_shards(shards, source, target) if shards else _copy_recordings(subset["id"], source, target)
    for _ in tqdm(work, "Exporting", len(subset), unit="recording", delay=1):
        pass
    _write_metadata(folder, target, settings.where, shards)
    splits = list(dict.fromkeys(shard.split for shard in shards))
    with_pedal = {shard.split for shard in shards if _has_rows(target, shard.path("pedals"))}
    card = dataset_card(subset, sum(counts), source.info, settings.where, splits, with_pedal)
    target.write("README.md", card.encode())
    target.write(CORPUS_INFO, source.info.to_bytes())
    if not shards:
        target.delete(_MARKER)
    print(
        f"Exported {len(subset):,} of {sum(counts):,} rows to {target.root}. "
        "Add the licence and credits to its README.md."
    )
    return command_line.FINISHED


def _claim(target: Folder, source: ExportSource, settings: ExportSettings) -> None:
    """An export goes on only with the settings and the metadata that it began with."""
    with source.folder.reading(METADATA) as file:
        digest = stream_sha256(file)
    marker = json.dumps(settings.model_dump(exclude={"output"}) | {"metadata_sha256": digest}).encode()
    for name in () if target.is_remote else ("", "midi", "notes", "pedals", RECORDS_FOLDER):
        remove_leftovers(target.path(name))
    if target.read_if_there(_MARKER) != marker and next(target.files(), None):
        raise UsageError(f"{target.root} is not empty. Choose another --output, so that two subsets do not mix.")
    target.write(_MARKER, marker)


def _copy_recordings(ids: pa.ChunkedArray, source: ExportSource, target: Folder) -> Iterator[None]:
    store, is_resumed = RecordStore(target), bool(next(target.files(RECORDS_FOLDER), None))
    with ThreadPoolExecutor(8) as pool:
        for piece in in_pieces(each_of(ids), 64):
            wanted = [name for name in piece if not (is_resumed and _is_there(name, target))]
            list(pool.map(lambda recording: store.write(*recording), source.recordings(wanted)))
            yield from [None] * len(piece)


def _is_there(name: str, target: Folder) -> bool:
    record = Record.from_bytes(target.read_if_there(f"{RECORDS_FOLDER}/{name}.json") or b"")
    return bool(
        record
        and all(sha256(target.read_if_there(path) or b"") == file["sha256"] for path, file in record.files.items())
    )


def _write_shards(shards: Sequence[Shard], source: ExportSource, target: Folder) -> Iterator[None]:
    there = target.listing()
    for shard in shards:
        yield from (
            [None] * len(shard.ids)
            if all(path in there for path in shard.paths)
            else write_shard(shard, source, target)
        )


def _has_rows(target: Folder, path: str) -> bool:
    with target.reading(path) as file:
        return bool(pq.read_metadata(file).num_rows)


def _write_metadata(folder: Folder, target: Folder, condition: str, shards: Sequence[Shard]) -> None:
    """With shards, `midi_path` is the shard's path and then the member's name."""
    archives = {name: path for shard in shards for path in [shard.path("midi")] for name in each_of(shard.ids)}
    with contextlib.ExitStack() as stack:
        file, writer = stack.enter_context(target.writing(METADATA)), None
        for piece in filter(len, (select(piece, condition) for piece in metadata_pieces(folder))):
            if shards:
                paths = [f"{archives[name]}/{member_name(name, 'mid')}" for name in each_of(piece["id"])]
                piece = piece.set_column(piece.column_names.index("midi_path"), "midi_path", pa.array(paths))
            writer = writer or stack.enter_context(pq.ParquetWriter(file, piece.schema))
            writer.write_table(piece)


def main(argv: Sequence[str] | None = None) -> int:
    return command_line.exit_status(lambda: _export(argv))
