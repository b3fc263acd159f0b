"""A Parquet manifest whose rows hold their audio or point to it, as Hugging Face datasets do."""

import json
import posixpath
from typing import IO, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from formats.audio.media_files import is_media
from formats.errors import UsageError
from formats.manifest.source_column import NOT_RECORDINGS, SOURCE_COLUMNS
from formats.manifest.sources import embedded_location
from formats.table.blobs import BlobColumn, blob_columns, blob_paths, has_content, largest_row_group, open_parquet
from formats.table.reading import Table, check_row_count, column_key

_LARGE_ROW_GROUP_BYTES = 10**9


class ParquetManifest(NamedTuple):
    """A table in which every column of files has become text."""

    table: Table
    audio_column: str | None
    """The column of files that holds the recordings, if there is one. Its cells are now sources."""
    remarks: tuple[str, ...] = ()


def read_parquet_manifest(file: IO[bytes], name: str, source_column: str | None) -> ParquetManifest:
    """Read a seekable Parquet file without its audio. `name` is its path from the folder that sources start from.

    An empty `name` means that workers cannot open the file, so rows that hold their audio raise `UsageError`.
    """
    try:
        parquet = open_parquet(file)
        check_row_count(parquet.metadata.num_rows)
        blobs, names = blob_columns(parquet), parquet.schema_arrow.names
        table = parquet.read([each for each in names if each not in blobs] if blobs else None)
        paths = {column: blob_paths(parquet, blob) for column, blob in blobs.items()}
        audio = _audio_column(parquet, paths, source_column)
        if audio:
            paths[audio] = _sources(parquet, name, audio, blobs[audio], paths[audio])
    except (pa.ArrowException, OSError) as error:
        raise UsageError(f"the Parquet file is damaged ({error})") from error
    if blobs:
        table = pa.table([paths[each] if each in blobs else table[each] for each in names], names=names)
    remarks = tuple(
        f"The files in the column {column!r} are not copied into the metadata."
        for column, blob in blobs.items()
        if (blob.content or not blob.path) and column != audio
    )
    if audio and (size := largest_row_group(parquet, blobs[audio])) > _LARGE_ROW_GROUP_BYTES:
        remarks += (
            f"{name} has {size / 1e9:.1f} GB of audio in one row group, and reading it may take twice that in memory. "
            "If that is too much, write the file again with a smaller row_group_size.",
        )
    return ParquetManifest(Table(table.replace_schema_metadata(), range(1, len(table) + 1)), audio, remarks)


def _audio_column(parquet: pq.ParquetFile, paths: dict[str, pa.ChunkedArray], wanted: str | None) -> str | None:
    """Of the columns of files, the one that is most clearly audio. Others may hold images or MIDI."""
    if wanted:
        return next((column for column in paths if column_key(column) == column_key(wanted)), None)
    ranks, features = {}, _feature_types(parquet)
    for column, cells in paths.items():
        names = cells.drop_null().slice(0, 100).to_pylist()
        is_nested = pa.types.is_nested(parquet.schema_arrow.field(column).type)
        if features.get(column) in ("Audio", "Video") or any(map(is_media, names)):
            ranks[column] = 3
        elif column in features or any(map(NOT_RECORDINGS.search, names)):
            continue
        elif "audio" in column_key(column) or is_media(f".{column}"):
            ranks[column] = 2
        elif is_nested and not set(map(column_key, SOURCE_COLUMNS)) & set(map(column_key, _others(parquet, column))):
            ranks[column] = 1
    best = [column for column, rank in ranks.items() if rank == max(ranks.values())]
    if len(best) > 1:
        raise UsageError(f"{' and '.join(map(repr, best))} could each be the source. Choose with --source_column NAME.")
    return best[0] if best else None


def _others(parquet: pq.ParquetFile, column: str) -> list[str]:
    return [name for name in parquet.schema_arrow.names if name != column]


def _feature_types(parquet: pq.ParquetFile) -> dict[str, str]:
    """The media columns that Hugging Face's `datasets` declares, with their types, such as Audio or Image."""
    try:
        features = json.loads(parquet.schema_arrow.metadata[b"huggingface"])["info"]["features"]
        types = {name: feature.get("_type") for name, feature in features.items() if isinstance(feature, dict)}
    except (TypeError, KeyError, ValueError, AttributeError):
        return {}
    return {name: kind for name, kind in types.items() if kind in ("Audio", "Video", "Image", "Pdf")}


def _sources(
    parquet: pq.ParquetFile, name: str, column: str, blob: BlobColumn, paths: pa.ChunkedArray
) -> pa.ChunkedArray:
    if not blob.content and not blob.path:
        raise UsageError(
            f"the column {column!r} holds lists of files or of samples. Write one file to a row, as a struct of bytes "
            "and path, or name another column with --source_column."
        )
    is_embedded = has_content(parquet, blob)
    if is_embedded.any() and not name:
        raise UsageError("audio inside Parquet is read only from an uncompressed file. Unpack it, and give its path.")
    folder, file_name = posixpath.split(name)
    cells: list[str | None] = []
    for row, path in enumerate(paths.to_pylist()):
        if is_embedded[row]:
            # An archive's member is written as zip://member::archive.
            own_name = posixpath.basename((path or "").partition("::")[0].replace("\\", "/")).strip(". ")
            cells.append(
                embedded_location(name, column, row, own_name or f"{file_name.removesuffix('.parquet')}-{row}")
            )
        else:
            cells.append(posixpath.join(folder, path) if path and "://" not in path else path)
    return pa.chunked_array([cells], pa.string())
