"""Choose an export's rows, and write their metadata."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from formats.corpus.metadata import METADATA
from formats.corpus.selection import selected_rows
from formats.pages.dataset_card import card_columns
from formats.performance import Array
from pipelines.corpus.open_corpus import metadata_pieces
from pipelines.export.shards import Shard, member_name
from pipelines.export.source import ExportSource
from transforms.storage.folder import Folder

SPLITS_FOLDER = "splits/"


class Subset(NamedTuple):
    """The rows that an export holds."""

    rows: pa.Table
    """Their ids, and the other columns that the dataset card needs."""
    source_rows: int
    """The number of rows in the corpus."""
    row_numbers: Array
    """Their places in the metadata that they were chosen from."""


def choose_subset(corpus: Folder, condition: str, begun: Folder | None = None) -> Subset:
    """The finished rows of `corpus` for which the SQL `condition` holds, or all rows of the export `begun`.

    The condition is evaluated once, since it may be random.
    """
    if begun:
        source_rows = sum(map(len, metadata_pieces(corpus, ["status"])))
        return choose_subset(begun, "true")._replace(source_rows=source_rows)
    chosen, numbers, start = [], [np.zeros(0, np.int64)], 0
    for batch in metadata_pieces(corpus):
        own = selected_rows(batch, condition)
        chosen.append(batch.select(card_columns(batch.column_names)).take(own))
        numbers.append(start + own)
        start += len(batch)
    return Subset(pa.concat_tables(chosen) if chosen else pa.table({}), start, np.concatenate(numbers))


def write_metadata(source: ExportSource, target: Folder, subset: Subset, shards: Sequence[Shard]) -> None:
    """Write the subset's `metadata.parquet`. With `shards`, each `midi_path` names an archive and its member."""
    archives: dict[str, str] = {}
    for shard in shards:
        archives |= dict.fromkeys(shard.ids.to_pylist(), shard.path("midi"))
    is_chosen = np.zeros(subset.source_rows, bool)
    is_chosen[subset.row_numbers] = True
    with contextlib.ExitStack() as stack:
        file = stack.enter_context(target.writing(METADATA))
        writer, start = None, 0
        for batch in metadata_pieces(source.folder):
            rows = batch.filter(is_chosen[start : start + len(batch)])
            start += len(batch)
            if not len(rows):
                continue
            for name, value in source.changed_columns.items():
                if name in rows.column_names:
                    rows = rows.set_column(rows.column_names.index(name), name, pa.array([value] * len(rows), "string"))
            if shards:
                paths = [f"{archives[name]}/{member_name(name, 'mid')}" for name in rows["id"].to_pylist()]
                rows = rows.set_column(rows.column_names.index("midi_path"), "midi_path", pa.array(paths))
            writer = writer or stack.enter_context(pq.ParquetWriter(file, rows.schema))
            writer.write_table(rows)


def write_metadata_splits(target: Folder, names: Mapping[str, str]) -> dict[str, str]:
    """Copy an export's metadata into a file for each split, and return the files' paths by name.

    `names` maps each split to its name in the export.
    """
    paths = {name: f"{SPLITS_FOLDER}metadata/{name}.parquet" for name in names.values()}
    with contextlib.ExitStack() as stack:
        writers: dict[str, pq.ParquetWriter] = {}
        for batch in metadata_pieces(target):
            for split in batch["split"].unique().to_pylist():
                if split not in writers:
                    file = stack.enter_context(target.writing(paths[names[split]]))
                    writers[split] = stack.enter_context(pq.ParquetWriter(file, batch.schema))
                writers[split].write_table(batch.filter(pc.equal(batch["split"], split)))
    return paths
