"""Every released name that has since moved, so that programs written against a release keep working.

An old module path imports the module that took its place, not a copy. The project's own code uses none of these.
"""

import functools
import importlib.util
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType
from typing import Any

MODULES = {
    "formats.audio": "formats.audio.decoding",
    "formats.audio_writer": "formats.audio.writer",
    "formats.cells": "formats.table.cells",
    "formats.corpus_info": "formats.corpus.info",
    "formats.corpus_report": "formats.pages.corpus_report",
    "formats.dataset": "formats.manifest.dataset",
    "formats.dataset_card": "formats.pages.dataset_card",
    "formats.event_tables": "formats.corpus.event_tables",
    "formats.excerpt": "formats.audio.excerpt",
    "formats.giantmidi": "formats.manifest.giantmidi",
    "formats.ids": "formats.manifest.ids",
    "formats.manifest": "formats.manifest.rows",
    "formats.metadata": "formats.corpus.metadata",
    "formats.pages": "formats.pages.rendering",
    "formats.quoted": "formats.evaluation.quoted",
    "formats.records": "formats.corpus.records",
    "formats.score_report": "formats.pages.score_report",
    "formats.scores": "formats.evaluation.scores",
    "formats.signal_meter": "formats.audio.signal_meter",
    "formats.sources": "formats.manifest.sources",
    "formats.table": "formats.table.reading",
    "formats.text_table": "formats.table.delimited",
    "formats.truncation": "formats.audio.truncation",
    "formats.waveform": "formats.audio.waveform",
    "model.authors_layout": "model.checkpoints.authors_layout",
    "model.batching": "model.inference.batching",
    "model.catalogue": "model.checkpoints.catalogue",
    "model.compact": "model.compact.network",
    "model.downloads": "model.checkpoints.weights_cache",
    "model.features": "model.core.features",
    "model.folded_convolutions": "model.paper.folded_convolutions",
    "model.grid_layers": "model.compact.grid_layers",
    "model.matching": "model.scoring.matching",
    "model.metrics": "model.scoring.metrics",
    "model.note_decoding": "model.decoding.notes",
    "model.paper": "model.paper.network",
    "model.paper_fast": "model.paper.fast",
    "model.peaks": "model.decoding.peaks",
    "model.pedal_decoding": "model.decoding.pedals",
    "model.runner": "model.inference.runner",
    "model.runtime": "model.core.runtime",
    "model.second_pass": "model.compact.second_pass",
    "model.segments": "model.inference.segments",
    "model.spec": "model.core.spec",
    "model.training.acoustics": "model.training.rendering.acoustics",
    "model.training.degradations": "model.training.rendering.degradations",
    "model.training.fluidsynth": "model.training.rendering.fluidsynth",
    "model.training.pianos": "model.training.rendering.pianos",
    "model.training.renderer": "model.training.rendering.renderer",
    "model.training.scores": "model.training.rendering.scores",
    "model.transkun_adapter": "model.transkun.transcriber",
    "model.weights": "model.checkpoints.weights",
    "model.winograd": "model.paper.winograd",
    "pipelines.beam_flags": "pipelines.cli.beam_flags",
    "pipelines.command_line": "pipelines.cli.command_line",
    "pipelines.corpus_run": "pipelines.launch",
    "pipelines.download_only": "pipelines.corpus.download_only",
    "pipelines.model_choice": "pipelines.corpus.model_choice",
    "pipelines.open_corpus": "pipelines.corpus.open_corpus",
    "pipelines.progress": "pipelines.cli.progress",
    "pipelines.score_summary": "pipelines.evaluation.summary",
    "pipelines.settings": "pipelines.cli.settings",
    "pipelines.summary": "pipelines.corpus.summary",
    "transforms.activity": "transforms.work.activity",
    "transforms.aggregate": "pipelines.evaluation.aggregate",
    "transforms.buckets": "transforms.storage.buckets",
    "transforms.collect": "pipelines.tables.collect",
    "transforms.counters": "transforms.work.counters",
    "transforms.download": "transforms.fetch.web_download",
    "transforms.download_errors": "transforms.fetch.ytdlp_errors",
    "transforms.downloader": "transforms.fetch.ytdlp_pool",
    "transforms.fetch": "transforms.fetch.fetcher",
    "transforms.flags": "pipelines.tables.quality_flags",
    "transforms.options": "transforms.work.options",
    "transforms.plan": "pipelines.corpus.plan",
    "transforms.plan_scores": "pipelines.evaluation.plan",
    "transforms.read_manifest": "pipelines.corpus.read_manifest",
    "transforms.record_store": "transforms.storage.record_store",
    "transforms.site_gate": "transforms.fetch.site_gate",
    "transforms.splits": "pipelines.tables.splits",
    "transforms.storage": "transforms.storage.folder",
    "transforms.task": "transforms.work.task",
}
# Names that were changed, or did not move with the rest of their module.
NAMES = {
    "formats.manifest.SOURCE_COLUMNS": "formats.manifest.source_column.SOURCE_COLUMNS",
    "formats.sources.MEDIA_SUFFIXES": "formats.audio.media_files.MEDIA_SUFFIXES",
    "formats.sources.is_media": "formats.audio.media_files.is_media",
    "formats.sources.media_files": "formats.audio.media_files.media_files",
    "model.runner.Runner": "model.inference.runner.NetworkRunner",
    "model.transcriber.Transcriber": "model.inference.interface.Transcriber",
    "pipelines.corpus_run.CorpusRun": "pipelines.superseded.CorpusRun",
    "pipelines.download_only.download_only": "pipelines.superseded.download_only",
    "pipelines.model_choice.choose_model": "pipelines.superseded.choose_model",
    "pipelines.summary.print_corpus_summary": "pipelines.superseded.print_corpus_summary",
    "pipelines.summary.print_plan": "pipelines.superseded.print_plan",
    "pipelines.verify_corpus.find_faults": "pipelines.superseded.find_faults",
    "transforms.collect.Collector": "pipelines.superseded.Collector",
    "transforms.plan.Planner": "pipelines.superseded.Planner",
    "transforms.download.Download": "transforms.fetch.web_download.WebDownload",
    "transforms.downloader.Downloaders": "transforms.fetch.ytdlp_pool.YtDlpPool",
}
# Attributes of a class, by where the class is now.
MEMBERS = {
    "pipelines.cli.command_line.Parser.flags": "spellings",
    "pipelines.runners.base.Runner.flag": "beam_value",
    "pipelines.runners.base.Runner.flags": "beam_flags",
}

# These were modules, and are now the packages that hold them.
_NOW_PACKAGES = {old for old, new in MODULES.items() if new.startswith(f"{old}.")}


def _home(old_module: str) -> str:
    """The module that importing an old path gives."""
    return old_module if old_module in _NOW_PACKAGES else MODULES.get(old_module, old_module)


@functools.cache
def _adapted_modules() -> set[str]:
    return {
        *_NOW_PACKAGES,
        *(_home(old.rpartition(".")[0]) for old in (*MODULES, *NAMES)),
        *(member.rsplit(".", 2)[0] for member in MEMBERS),
    }


def _old_attribute(module: str, name: str) -> Any:
    for old, new in NAMES.items():
        old_module, _, old_name = old.rpartition(".")
        if (_home(old_module), old_name) == (module, name):
            new_module, _, new_name = new.rpartition(".")
            return getattr(importlib.import_module(new_module), new_name)
    if f"{module}.{name}" in MODULES:
        return importlib.import_module(f"{module}.{name}")
    if module in _NOW_PACKAGES and name == "__all__":
        renamed = [old.rpartition(".")[2] for old in NAMES if old.rpartition(".")[0] == module]
        return [*(own for own in vars(importlib.import_module(MODULES[module])) if not own.startswith("_")), *renamed]
    # `from package import submodule` asks here first, and the submodule may be what the successor is importing.
    if module in _NOW_PACKAGES and name[:2] != "__" and not importlib.util.find_spec(f"{module}.{name}"):
        return getattr(importlib.import_module(MODULES[module]), name)
    raise AttributeError(f"module {module!r} has no attribute {name!r}")


def _alias(name: str) -> property:
    return property(lambda self: getattr(self, name), lambda self, value: setattr(self, name, value))


def adapt(module: ModuleType) -> None:
    """Give a module, and its classes, the names that they once had."""
    vars(module)["__getattr__"] = functools.partial(_old_attribute, module.__name__)
    for member, new_name in MEMBERS.items():
        module_name, class_name, old_name = member.rsplit(".", 2)
        if module_name == module.__name__:
            setattr(getattr(module, class_name), old_name, _alias(new_name))


class _AdaptingLoader(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        adapt(module)


class _OldPaths:
    """A finder for `sys.meta_path`, and the loader of the old paths."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: object = None) -> ModuleSpec | None:
        if _home(name) != name:
            return ModuleSpec(name, self)  # type: ignore[arg-type]
        spec = PathFinder.find_spec(name, path) if path and name in _adapted_modules() else None
        if spec and isinstance(spec.loader, SourceFileLoader):
            spec.loader = _AdaptingLoader(name, spec.loader.path)
        return spec

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(MODULES[module.__name__])


_FINDER = _OldPaths()


def keep_old_names(package: str) -> None:
    """For each top-level package to call as it is imported."""
    if _FINDER not in sys.meta_path:
        sys.meta_path.insert(0, _FINDER)
    adapt(sys.modules[package])
