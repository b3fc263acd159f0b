"""Open a finished corpus or evaluation, for the commands that read one."""

import pyarrow as pa
import pyarrow.parquet as pq

from formats.corpus.info import CORPUS_INFO, CorpusInfo
from formats.corpus.metadata import METADATA
from formats.errors import UsageError
from transforms.storage.buckets import CloudFlags
from transforms.storage.folder import Folder


def read_info(folder: Folder) -> CorpusInfo | None:
    data = folder.read_if_there(CORPUS_INFO)
    return None if data is None else CorpusInfo.from_bytes(data, folder.path(CORPUS_INFO))


def open_corpus(location: str, flags: CloudFlags = ()) -> tuple[Folder, CorpusInfo]:
    folder = Folder.at(location, flags)
    if not (info := read_info(folder)):
        raise UsageError(
            f"{folder.root} is not a corpus: it has no {CORPUS_INFO}. Name the --output of a transcribe run."
        )
    return folder, info


def read_parquet(folder: Folder, name: str, command: str) -> pa.Table:
    try:
        return pq.read_table(pa.BufferReader(folder.read(name)))
    except (OSError, pa.ArrowException) as error:
        raise UsageError(
            f"{folder.path(name)} is missing or damaged. The {command} command writes it when it finishes."
        ) from error


def read_metadata(folder: Folder) -> pa.Table:
    return read_parquet(folder, METADATA, "transcribe")
