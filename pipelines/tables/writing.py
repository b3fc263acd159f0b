"""Write a corpus's metadata, its table of audio and its report, in one pass over the rows."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from formats.corpus import audio_table
from formats.corpus.metadata import METADATA
from formats.manifest.sources import printable
from formats.pages.corpus_report import REPORT, ReportBuilder, SourceLink
from formats.performance import Array
from formats.redaction import redacted
from formats.table.reading import Table
from pipelines.corpus.kept_audio import KeptAudio
from pipelines.corpus.naming import unpacked
from pipelines.corpus.plan import Plan
from pipelines.corpus.summary import RunSummary
from pipelines.index.parts import HISTOGRAMS
from pipelines.index.record_index import RecordIndex
from pipelines.tables.collect import MetadataRules
from pipelines.tables.links import source_link


def write_tables(plan: Plan, manifest: Table, index: RecordIndex, rules: MetadataRules, kept: KeptAudio) -> RunSummary:
    folder, report, summary, start = index.store.folder, ReportBuilder(), RunSummary(plan), 0
    pieces, done_ids = rules.pieces(plan, manifest, index), [np.zeros(0, np.int64)]
    first = next(pieces)
    with (
        folder.writing(METADATA) as file,
        pq.ParquetWriter(file, first.schema) as metadata,
        folder.writing(audio_table.AUDIO_TABLE) as audio_file,
        pq.ParquetWriter(audio_file, audio_table.SCHEMA) as audio,
    ):
        for piece in itertools.chain([first], pieces):
            is_done = pc.equal(piece["status"], "done").to_numpy()
            metadata.write_table(piece)
            audio.write_table(_audio_rows(plan, start, len(piece), kept).filter(is_done))
            report.add(piece)
            summary.add(piece)
            done_ids.append(_hashes(piece["id"].filter(is_done)))
            start += len(piece)
    for histograms in _histograms(index, np.sort(np.concatenate(done_ids))):
        report.add_histograms(*histograms)

    def links(rows: list[int]) -> list[SourceLink]:
        return [source_link(row, kept.copy_of(row)) for row in plan.rows_at(rows)]

    folder.write(REPORT, report.render(rules.info, folder.read_if_there, links).encode())
    return summary


def _hashes(ids: pa.ChunkedArray) -> Array:
    return np.fromiter(map(hash, ids.to_numpy()), np.int64, len(ids))


def _histograms(index: RecordIndex, done_ids: Array) -> Iterator[list[Array]]:
    """Of the records that are finished rows of this manifest."""
    for piece in index.scan(["id", *HISTOGRAMS]) if len(done_ids) else ():
        own = _hashes(piece["id"])
        piece = piece.filter(done_ids[np.minimum(np.searchsorted(done_ids, own), len(done_ids) - 1)] == own)
        yield [
            np.frombuffer(b"".join(piece[name].to_pylist()), "<i4").reshape(-1, size).sum(0)
            for name, size in HISTOGRAMS.items()
        ]


def _audio_rows(plan: Plan, start: int, count: int, kept: KeptAudio) -> pa.Table:
    rows = plan.table.slice(start, count)
    if kept.locations:
        locations = [kept.copy_of(row) or row.source.location for row in plan.rows_at(range(start, start + count))]
    else:
        locations = list(map(unpacked, rows["location"].to_numpy()))
    end_s = rows["end_s"].to_numpy()
    columns = [
        rows["id"],
        [printable(redacted(each)) for each in locations],
        rows["start_s"],
        pa.array(end_s, mask=end_s == math.inf),
        rows["track"],
    ]
    return pa.table(columns, schema=audio_table.SCHEMA)
