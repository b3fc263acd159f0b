"""Write the finished recordings that meet a condition as a dataset of their own, with a dataset card."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import pyarrow as pa

from formats.corpus.event_tables import parquet_bytes
from formats.corpus.info import CORPUS_INFO
from formats.corpus.metadata import METADATA
from formats.corpus.records import Record
from formats.digests import sha256
from formats.errors import UsageError
from formats.pages.dataset_card import dataset_card
from pipelines.cli import command_line
from pipelines.cli.beam_flags import checked_beam_flags
from pipelines.corpus.open_corpus import open_corpus, read_metadata
from transforms.storage.folder import Folder
from transforms.storage.record_store import RecordStore


def select(metadata: pa.Table, condition: str) -> pa.Table:
    """The finished rows for which a SQL condition holds. It can read nothing but the table."""
    import duckdb

    numbered = metadata.append_column("__row", pa.array(range(len(metadata)), pa.int64()))
    with duckdb.connect(config={"enable_external_access": False, "autoinstall_known_extensions": False}) as database:
        try:
            rows = database.from_arrow(numbered).filter("status = 'done'").filter(condition).project("__row").fetchall()
        except duckdb.Error as error:
            example = "estimated_f1 > 0.9 AND duplicate_of IS NULL"
            raise UsageError(f'--where is not a SQL condition on the metadata, such as "{example}". {error}') from error
    return metadata.take(pa.array(sorted(row for (row,) in rows), pa.int64()))


def _export(argv: Sequence[str] | None) -> int:
    parser = command_line.Parser("export", __doc__)
    parser.add_argument("corpus", help="The corpus folder.")
    parser.add_argument("--where", default="true", help="A SQL condition on the columns of metadata.parquet.")
    parser.add_argument("--output", default="export", help="A new or empty folder. Default: export.")
    given, rest = parser.split(argv)
    cloud_flags = tuple(checked_beam_flags({}, rest, parser.spellings))
    (folder, info), target = open_corpus(given["corpus"], cloud_flags), Folder.at(given["output"], cloud_flags)
    metadata = read_metadata(folder)
    subset = select(metadata, given["where"])
    if not len(subset):
        raise UsageError(f"No finished recording meets the condition {given['where']!r}.")
    if target.listing():
        raise UsageError(f"{target.root} is not empty. Choose another --output, so that two subsets do not mix.")
    records = {record.id: record for record in RecordStore(folder).snapshot().records.values()}

    def copy(recording_id: str) -> None:
        record: Record | None = records.get(recording_id)
        files = {name: folder.read_if_there(name) or b"" for name in record.files} if record else {}
        if not record or not files or any(sha256(data) != record.files[name]["sha256"] for name, data in files.items()):
            raise UsageError(
                f"The files of {recording_id} are missing or damaged. See `piano-corpus verify {given['corpus']}`."
            )
        RecordStore(target).write(record, files)

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(copy, subset["id"].to_pylist()))
    target.write(METADATA, parquet_bytes(subset))
    target.write("README.md", dataset_card(subset, len(metadata), info, given["where"]).encode())
    target.write(CORPUS_INFO, info.to_bytes())
    print(
        f"Exported {len(subset):,} of {len(metadata):,} rows to {target.root}. "
        "Add the licence and credits to its README.md."
    )
    return command_line.FINISHED


def main(argv: Sequence[str] | None = None) -> int:
    return command_line.exit_status(lambda: _export(argv))
