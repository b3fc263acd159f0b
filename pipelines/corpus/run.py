"""What the launcher does before and after the Beam job: plan, claim the folder, and write the tables."""

import functools
import logging
import os
import tempfile
from dataclasses import replace

import pyarrow as pa

from formats.atomic import remove_leftovers
from formats.corpus.event_tables import parquet_bytes
from formats.corpus.info import CORPUS_INFO, CorpusInfo
from formats.corpus.metadata import METADATA
from formats.errors import UsageError
from formats.manifest.rows import Manifest
from formats.pages.corpus_report import REPORT, corpus_report
from model.quality.calibration import Calibration
from pipelines.cli.settings import TranscribeSettings
from pipelines.corpus.model_choice import (
    CALIBRATION,
    ChosenModel,
    check_same,
    choose_calibration,
    keep_weights,
    settle_model,
)
from pipelines.corpus.open_corpus import read_info
from pipelines.corpus.plan import Entry, Planner
from pipelines.corpus.read_manifest import read_manifest
from pipelines.runners.base import Runner
from transforms.fetch.fetcher import kept_audio
from transforms.fetch.web_download import read_cookies
from transforms.storage.record_store import RecordStore, Snapshot

logger = logging.getLogger(__name__)

_MOST_REWRITES = 4


class CorpusRun:
    def __init__(self, settings: TranscribeSettings, runner: Runner) -> None:
        if settings.end_index is not None and settings.end_index <= settings.begin_index:
            raise UsageError("--end_index must be greater than --begin_index: it is the row to stop before.")
        self.settings, self.runner = settings, runner
        self.folder = runner.folder(settings.output)
        self.store = RecordStore(self.folder)
        self.snapshot = Snapshot()
        self._calibration: Calibration | None = None

    @functools.cached_property
    def manifest(self) -> Manifest:
        settings = self.settings
        return read_manifest(settings.manifest, self.runner.cloud_flags, settings.encoding, settings.source_column)

    def plan(self, info: CorpusInfo | None, contacts_buckets: bool = True) -> list[Entry]:
        settings, kept = self.settings, {}
        if settings.audio_dir and (contacts_buckets or not self.runner.folder(settings.audio_dir).is_remote):
            kept = kept_audio(self.runner.folder(settings.audio_dir))
            if not kept and not settings.download_only:
                logger.warning("There is no audio in %s yet, so every URL is to be downloaded.", settings.audio_dir)
        planner = Planner(
            self.store, self.snapshot, info.stamp if info else None, settings.limits, settings.retry_failed, kept
        )
        return planner.plan(
            self.manifest.rows, range(settings.begin_index, settings.end_index or len(self.manifest.rows))
        )

    def plan_offline(self) -> list[Entry]:
        if self.folder.is_remote:
            return self.plan(None, contacts_buckets=False)
        self.snapshot = self.store.snapshot()
        return self.plan(read_info(self.folder), contacts_buckets=False)

    def begin(self) -> tuple[ChosenModel, list[Entry]]:
        """Everything that can be refused is refused before the first write."""
        settings = self.settings
        if not self.manifest.rows:
            raise UsageError(f"The manifest {settings.manifest} has a header but no rows.")
        if settings.cookies and self.runner.runs_the_job:
            read_cookies(settings.cookies, self.runner.cloud_flags)
        if os.path.isfile(self.folder.root):
            raise UsageError(f"--output {self.folder.root} is a file. Name a folder.")
        existing = read_info(self.folder)
        self.snapshot = self.store.snapshot()
        entries = self.plan(existing)
        self.runner.check_tasks([entry.task for entry in entries if entry.task])
        chosen = settle_model(settings.model_request(self.runner.device, self.runner.is_remote), self.folder, existing)
        self._calibration = choose_calibration(settings.calibration, chosen.info, self.folder)

        remove_leftovers(tempfile.gettempdir())
        if not existing:
            self.folder.write(CORPUS_INFO, chosen.info.to_bytes())
            # Of two first runs that start at once with different models, one loses here.
            check_same(read_info(self.folder) or chosen.info, chosen.info, self.folder)
            if self.snapshot.records:
                entries = self.plan(chosen.info)
        if self._calibration:
            self.folder.write(CALIBRATION, self._calibration.to_bytes())
        return replace(chosen, shared=keep_weights(chosen, self.runner, self.folder)), entries

    def finish(self, entries: list[Entry], info: CorpusInfo) -> pa.Table:
        """Write the metadata and the report, again if a run beside this one added records meanwhile."""
        from pipelines.corpus.collect import Collector

        collector = Collector(
            self.manifest, entries, info, self.settings.flags, self._calibration, self.settings.split_by_composer
        )
        latest = self.store.snapshot(self.snapshot)
        for _ in range(_MOST_REWRITES):
            self.snapshot = latest
            whole = {
                key: record
                for key, record in latest.by_key().items()
                if not any(self.store.faults(record, latest, False))
            }
            table = collector.metadata(whole)
            self.folder.write(METADATA, parquet_bytes(table))
            self.folder.write(REPORT, corpus_report(table, info, whole.values(), self.folder.read_if_there).encode())
            latest = self.store.snapshot(latest)
            if latest.records == self.snapshot.records:
                break
        self.store.tidy(latest)
        if self.settings.audio_dir:
            remove_leftovers(self.runner.folder(self.settings.audio_dir).root)
        return table
