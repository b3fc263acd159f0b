"""Released names whose work is now done another way. Only `formats.old_names` leads here.

Most of them hold a whole corpus as Python objects, which the commands no longer do.
"""

import functools
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace

import pyarrow as pa

from formats.corpus.info import CorpusInfo
from formats.corpus.metadata import METADATA
from formats.corpus.records import Record
from formats.errors import UsageError
from formats.manifest.rows import Manifest, Row
from model.quality.calibration import Calibration
from pipelines.cli.settings import TranscribeSettings
from pipelines.corpus.download_only import fill_audio_dir
from pipelines.corpus.kept_audio import KeptAudio
from pipelines.corpus.model_choice import ChosenModel, settle_model
from pipelines.corpus.open_corpus import read_metadata
from pipelines.corpus.plan import Entry, Plan, PlanRules
from pipelines.corpus.summary import RunSummary, print_rows
from pipelines.index.record_index import index_of
from pipelines.launch import Launch
from pipelines.runners.base import Runner
from pipelines.tables.collect import MetadataRules
from transforms.storage.folder import EmptyFolder, Folder
from transforms.storage.record_store import RecordStore, Snapshot
from transforms.work.options import FlagThresholds


def choose_model(
    runner: Runner, folder: Folder, existing: CorpusInfo | None = None, drop_non_piano: bool | None = None
) -> ChosenModel:
    """`settle_model` for a runner's settings."""
    request = runner.settings.model_request(runner.device, runner.is_remote)
    return settle_model(replace(request, drop_non_piano=drop_non_piano), folder, existing)


@dataclass(frozen=True)
class Planner:
    """`PlanRules` on a `Snapshot`."""

    store: RecordStore
    snapshot: Snapshot
    stamp: str | None = None
    limits: list[float] = field(default_factory=list)
    retry_failed: bool = False
    kept_audio: Mapping[str, str] = field(default_factory=dict)

    def plan(self, rows: Sequence[Row], wanted: range) -> list[Entry]:
        """Return an entry for each row. Only those numbered in `wanted` get tasks."""
        hashes = not self.store.folder.is_remote
        records = [
            (record, not any(self.store.faults(record, self.snapshot, hashes)))
            for record in self.snapshot.by_key().values()
        ]
        rules = PlanRules(self.stamp, self.limits, self.retry_failed, KeptAudio(self.kept_audio))
        return rules.plan(rows, wanted, index_of(self.store, records)).entries()


@dataclass(frozen=True)
class Collector:
    """`MetadataRules` on entries and records in memory."""

    manifest: Manifest
    entries: Sequence[Entry]
    info: CorpusInfo
    thresholds: FlagThresholds
    calibration: Calibration | None
    splits_by_composer: bool

    def metadata(self, records: Mapping[str, Record]) -> pa.Table:
        """Return the whole metadata table."""
        index = index_of(RecordStore(EmptyFolder("")), [(record, True) for record in records.values()])
        rules = MetadataRules(self.info, self.thresholds, self.calibration, self.splits_by_composer)
        return pa.concat_tables(rules.pieces(Plan.of(self.entries), self.manifest.table, index))


class CorpusRun:
    """`Launch`, with its plans as lists of entries."""

    def __init__(self, settings: TranscribeSettings, runner: Runner) -> None:
        self.launch = Launch(settings, runner)
        self.settings, self.runner, self.folder, self.store = settings, runner, self.launch.folder, self.launch.store
        self.snapshot = Snapshot()

    @functools.cached_property
    def manifest(self) -> Manifest:
        """The whole manifest."""
        return self.launch.manifest.whole()

    def plan(self, info: CorpusInfo | None, contacts_buckets: bool = True) -> list[Entry]:
        """See `Launch.plan`."""
        if self.snapshot.records:
            self.launch.index.refresh()
        return self.launch.plan(info, contacts_buckets).entries()

    def plan_offline(self) -> list[Entry]:
        """See `Launch.plan_offline`."""
        self.snapshot = Snapshot() if self.folder.is_remote else self.store.snapshot()
        return self.launch.plan_offline().entries()

    def begin(self) -> tuple[ChosenModel, list[Entry]]:
        """See `Launch.begin`."""
        chosen, plan = self.launch.begin()
        self.snapshot = self.store.snapshot()
        return chosen, plan.entries()

    def finish(self, entries: list[Entry], info: CorpusInfo) -> pa.Table:
        """Write the tables, and return the metadata."""
        self.launch.index.refresh()
        self.launch.finish(Plan.of(entries), info)
        self.snapshot = self.store.snapshot()
        return read_metadata(self.folder)


def download_only(run: CorpusRun) -> int:
    """Fill `--audio_dir`, and return the exit status."""
    return fill_audio_dir(run.launch.plan_downloads, run.settings.fetch_options(), run.runner.cloud_flags)


def print_plan(entries: Sequence[Entry], folder: Folder) -> int:
    """Print the lines of `--plan`, and return the exit status."""
    return print_rows(Plan.of(entries), folder)


def print_corpus_summary(
    table: pa.Table, entries: Sequence[Entry], folder: Folder, info: CorpusInfo, seconds: float
) -> int:
    """Print the summary of a run that took `seconds`, and return the exit status."""
    summary = RunSummary(Plan.of(entries))
    summary.add(table)
    return summary.print(folder, info, seconds)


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
