"""A manifest's rows: where each recording is, what to call it, and which part of it to take."""

import contextlib
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass

import pyarrow as pa

from formats.audio.excerpt import WHOLE, Excerpt
from formats.corpus.records import Verdict
from formats.errors import RecordingError, UsageError
from formats.manifest import giantmidi
from formats.manifest.sources import Source, is_path_or_url, looks_like_source, parse_source, path_source, printable
from formats.redaction import redacted
from formats.table.cells import parse_time
from formats.table.delimited import CODE_PAGES, UnknownEncoding
from formats.table.reading import NoHeader, Table, column_key, from_rows, read_table

SOURCE_COLUMNS = (
    *("source", "path", "audio", "audio_path", "audio_filename", "audio_file", "file", "filename", "filepath"),
    *("url", "audio_url", "youtube_url", "video_url", "link", "uri", "youtube_id", "video_id"),
)
_START_COLUMNS = ("start", "start_s", "start_time")
_END_COLUMNS = ("end", "end_s", "end_time")


@dataclass(slots=True)
class Row:
    line: int
    source: Source
    name: str = ""
    """The id that the manifest asks for, if any."""
    audio_name: str = ""
    excerpt: Excerpt = WHOLE
    verdict: Verdict | None = None
    """Set if the manifest alone settles that the row is not transcribed."""


@dataclass(frozen=True)
class Manifest:
    rows: list[Row]
    table: Table
    """The user's own columns."""


def folder_manifest(files: Sequence[str], base: str) -> Manifest:
    rows = [Row(line, path_source(file, base)) for line, file in enumerate(files, 1)]
    return Manifest(rows, Table(pa.table({"source": [printable(file) for file in files]}), range(1, len(rows) + 1)))


def parse_manifest(data: bytes, base: str, encoding: str | None = None, source_column: str | None = None) -> Manifest:
    """`base` is the folder that relative paths start from."""
    try:
        return _parse(data, base, encoding, source_column)
    except UnknownEncoding:
        # A code page is safe to infer when the accented file names exist under one reading alone.
        readings = []
        for page in () if encoding else CODE_PAGES:
            with contextlib.suppress(UsageError):
                manifest = _parse(data, base, page, source_column)
                accented = [row.source.location for row in manifest.rows if not row.source.shown.isascii()]
                if accented and all(map(os.path.exists, accented)):
                    readings.append(manifest)
        if readings and all(reading.table.data.equals(readings[0].table.data) for reading in readings):
            return readings[0]
        raise


def _parse(data: bytes, base: str, encoding: str | None, source_column: str | None) -> Manifest:
    names = (source_column,) if source_column else SOURCE_COLUMNS
    table = _read(data, names, encoding)
    column = _source_column(table, names)
    is_video_id = column_key(column) in ("youtubeid", "videoid")
    cells = zip(
        table.lines,
        table.text(column),
        table.text("id"),
        giantmidi.audio_names(table),
        table.text(*_START_COLUMNS),
        table.text(*_END_COLUMNS),
        giantmidi.exclusions(table),
        strict=True,
    )
    rows = []
    for line, cell, name, audio_name, start, end, exclusion in cells:
        shown = redacted(cell)
        row = Row(line, Source(shown, "", cell, shown), redacted(name or audio_name), audio_name)
        try:
            if cell:
                row.source = parse_source(cell, base, is_video_id)
                row.excerpt = _excerpt(start, end)
            else:
                row.verdict = Verdict("skipped", "no_source", f"line {line} has no {column}")
        except RecordingError as error:
            row.verdict = Verdict("failed", error.reason, f"line {line}: {error.detail}")
        if exclusion:
            row.verdict = Verdict("skipped", "not_selected", exclusion)
        rows.append(row)
    return Manifest(rows, table)


def _read(data: bytes, names: Sequence[str], encoding: str | None) -> Table:
    sources, others = set(map(column_key, names)), set(map(column_key, ("id", *_START_COLUMNS, *_END_COLUMNS)))

    def header_score(cells: Sequence[str]) -> int:
        keys = set(map(column_key, cells))
        return len(keys & (sources | others)) if keys & sources and not any(map(is_path_or_url, cells)) else 0

    try:
        return read_table(data, header_score, encoding)
    except NoHeader as error:
        listed = [(line, [text]) for line, text in error.lines if not text.startswith("#")]
        if listed and looks_like_source(listed[0][1][0].strip()):
            return from_rows([(0, [names[0]]), *listed])
        raise UsageError(f"{error}. {_naming_advice(names)}" if error.lines else str(error)) from error


def _source_column(table: Table, names: Sequence[str]) -> str:
    """Beside a `url`, a `source` may only say where the recording came from, so the cells decide."""
    present = [column for name in names if (column := table.name_of(name))]
    if not present:
        raise UsageError(f"its columns are {', '.join(table.data.column_names)}. {_naming_advice(names)}")
    if len(present) == 1:
        return present[0]
    return max(present, key=lambda column: sum(map(looks_like_source, table.text(column))))


def _naming_advice(names: Sequence[str]) -> str:
    return (
        f"No column is named {names[0]!r}: rename the one that holds the paths or URLs, or pass --source_column NAME."
    )


def _excerpt(start: str, end: str) -> Excerpt:
    if not start and not end:
        return WHOLE
    excerpt = Excerpt(parse_time(start, 0), parse_time(end, math.inf))
    if excerpt.end_s <= excerpt.start_s:
        raise RecordingError("bad_range", f"the end {end!r} is not after the start {start!r}")
    return excerpt
