"""Check every file of a corpus against its records, and list what is missing or damaged."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

from formats.corpus.info import CorpusInfo
from formats.corpus.metadata import METADATA
from formats.errors import UsageError
from pipelines.cli import command_line
from pipelines.cli.beam_flags import checked_beam_flags
from pipelines.corpus.open_corpus import open_corpus, read_metadata
from transforms.storage.folder import Folder
from transforms.storage.record_store import RecordStore, Snapshot


def find_faults(folder: Folder, info: CorpusInfo, snapshot: Snapshot) -> Iterator[tuple[str, str]]:
    """(path, what is wrong with it)."""
    store, records = RecordStore(folder), snapshot.records
    yield from ((path, "damaged") for path in snapshot.damaged)
    yield from ((path, "made with other settings") for path, record in records.items() if record.stamp != info.stamp)
    with ThreadPoolExecutor(8) as pool:
        for faults in pool.map(
            lambda record: list(store.faults(record, snapshot, check_hashes=True)), records.values()
        ):
            yield from faults
    try:
        rows = read_metadata(folder).select(["id", "status"]).to_pylist()
    except UsageError:
        yield METADATA, "damaged" if METADATA in snapshot.files else "missing"
        return
    for path in (f"{store.under}/{row['id']}.json" for row in rows if row["status"] == "done"):
        if path not in snapshot.files:
            yield path, "missing"


def _verify(argv: Sequence[str] | None) -> int:
    parser = command_line.Parser("verify", __doc__)
    parser.add_argument("corpus", help="The corpus folder.")
    given, rest = parser.split(argv)
    folder, info = open_corpus(given["corpus"], tuple(checked_beam_flags({}, rest, parser.spellings)))
    # Not the bucket's cache of records: the records themselves are being checked.
    snapshot = RecordStore(folder).snapshot(Snapshot())
    faults = list(find_faults(folder, info, snapshot))
    for path, fault in faults:
        print(f"{fault}\t{path}")
    recorded = {path for record in snapshot.records.values() for path in record.files}
    for path in sorted(snapshot.files.keys() - recorded):
        if path.startswith(("midi/", "notes/", "pedals/")):
            print(f"in no record\t{path}")
    done = sum(record.status == "done" for record in snapshot.records.values())
    print(f"{done:,} finished recordings, {len(recorded):,} files checked, {len(faults):,} faults")
    if faults:
        print(
            "Run the transcribe command again to redo them."
            + " In a bucket, delete the damaged files first." * folder.is_remote
        )
    return command_line.FINISHED_WITH_FAILURES if faults else command_line.FINISHED


def main(argv: Sequence[str] | None = None) -> int:
    return command_line.exit_status(lambda: _verify(argv))
