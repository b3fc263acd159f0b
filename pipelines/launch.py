"""What the launcher does before and after the Beam job: plan, claim the folder, and write the tables."""

import functools
import logging
import os
import tempfile
from dataclasses import replace

from formats.atomic import remove_leftovers
from formats.corpus.info import CORPUS_INFO, CorpusInfo
from formats.errors import UsageError
from formats.manifest.rows import ManifestReader
from model.quality.calibration import Calibration
from pipelines.cli.settings import TranscribeSettings
from pipelines.corpus.kept_audio import KeptAudio
from pipelines.corpus.model_choice import (
    CALIBRATION,
    ChosenModel,
    check_same,
    choose_calibration,
    keep_weights,
    settle_model,
)
from pipelines.corpus.open_corpus import read_info
from pipelines.corpus.plan import Plan, PlanRules
from pipelines.corpus.read_manifest import manifest_at
from pipelines.corpus.summary import RunSummary, one_line
from pipelines.index.record_index import RecordIndex
from pipelines.runners.base import Runner
from transforms.fetch.fetcher import kept_audio
from transforms.fetch.web_download import read_cookies
from transforms.storage.record_store import RecordStore

logger = logging.getLogger(__name__)

_MOST_REWRITES = 4


class Launch:
    def __init__(self, settings: TranscribeSettings, runner: Runner) -> None:
        if settings.end_index is not None and settings.end_index <= settings.begin_index:
            raise UsageError("--end_index must be greater than --begin_index: it is the row to stop before.")
        self.settings, self.runner = settings, runner
        self.folder = runner.folder(settings.output)
        self.store = RecordStore(self.folder)
        self.index = RecordIndex(self.store)
        self._calibration: Calibration | None = None
        self._kept = KeptAudio()

    @functools.cached_property
    def manifest(self) -> ManifestReader:
        settings = self.settings
        return manifest_at(
            settings.manifest, self.runner.cloud_flags, settings.encoding, settings.source_column, settings.time_choice
        )

    def plan(self, info: CorpusInfo | None, contacts_buckets: bool = True) -> Plan:
        settings = self.settings
        if settings.audio_dir and (contacts_buckets or not self.runner.folder(settings.audio_dir).is_remote):
            self._kept = KeptAudio(kept_audio(self.runner.folder(settings.audio_dir)))
            if not self._kept.locations and not settings.download_only:
                logger.warning("There is no audio in %s yet, so every URL is to be downloaded.", settings.audio_dir)
        rules = PlanRules(info.stamp if info else None, settings.limits, settings.retry_failed, self._kept)
        return rules.plan(
            self.manifest, range(settings.begin_index, settings.end_index or len(self.manifest)), self.index
        )

    def report_manifest(self, plan: Plan) -> Plan:
        for line in self.manifest.report(plan.excerpt_count):
            logger.info("%s", one_line(line))
        return plan

    def plan_offline(self) -> Plan:
        if self.folder.is_remote:
            return self.plan(None, contacts_buckets=False)
        self.index.refresh()
        return self.plan(read_info(self.folder), contacts_buckets=False)

    def begin(self) -> tuple[ChosenModel, Plan]:
        """Everything that can be refused is refused before the first write."""
        settings = self.settings
        if not len(self.manifest):
            raise UsageError(f"The manifest {settings.manifest} has a header but no rows.")
        if settings.cookies and self.runner.runs_the_job:
            read_cookies(settings.cookies, self.runner.cloud_flags)
        if os.path.isfile(self.folder.root):
            raise UsageError(f"--output {self.folder.root} is a file. Name a folder.")
        existing = read_info(self.folder)
        self.index.refresh()
        plan = self.report_manifest(self.plan(existing))
        self.runner.check_tasks(list(plan.tasks.values()))
        chosen = settle_model(settings.model_request(self.runner.device, self.runner.is_remote), self.folder, existing)
        self._calibration = choose_calibration(settings.calibration, chosen.info, self.folder)

        remove_leftovers(tempfile.gettempdir())
        if not existing:
            self.folder.write(CORPUS_INFO, chosen.info.to_bytes())
            # Of two first runs that start at once with different models, one loses here.
            check_same(read_info(self.folder) or chosen.info, chosen.info, self.folder)
            if len(self.index):
                plan = self.plan(chosen.info)
        if self._calibration:
            self.folder.write(CALIBRATION, self._calibration.to_bytes())
        self.index.save()
        return replace(chosen, shared=keep_weights(chosen, self.runner, self.folder)), plan

    def finish(self, plan: Plan, info: CorpusInfo) -> RunSummary:
        """Write the metadata and the report, again if a run beside this one added records meanwhile."""
        from pipelines.tables.collect import MetadataRules
        from pipelines.tables.writing import write_tables

        settings = self.settings
        rules = MetadataRules(info, settings.flags, self._calibration, settings.split_by_composer)
        if plan.tasks:
            self.index.forget({task.id for task in plan.tasks.values() if task.is_redo})
            self.index.refresh(records_only=True)
            if settings.audio_dir:
                self._kept = KeptAudio(kept_audio(self.runner.folder(settings.audio_dir)))
        for _ in range(_MOST_REWRITES):
            self.index.save()
            summary = write_tables(plan, self.manifest.table, self.index, rules, self._kept)
            if not self.index.has_changed():
                break
        self.index.remove_leftovers()
        if settings.audio_dir:
            remove_leftovers(self.runner.folder(settings.audio_dir).root)
        return summary
