"""Write a manifest with a row for each stretch of solo piano in a manifest's recitals and lessons."""

import json
import logging
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

from formats.corpus.records import Record, Verdict
from formats.digests import file_sha256, text_digest
from formats.errors import UsageError
from formats.manifest.rows import ManifestReader
from formats.manifest.sources import is_local
from formats.manifest.time_columns import names_a_time
from formats.table.cells import clock
from formats.table.reading import column_key
from formats.table.writing import csv_bytes
from model.core.assets import ASSETS
from pipelines.cli import command_line
from pipelines.cli.settings import CutSettings
from pipelines.corpus.kept_audio import KeptAudio
from pipelines.corpus.plan import Entry, PlanRules
from pipelines.corpus.read_manifest import manifest_at
from pipelines.corpus.summary import one_line, print_failures
from pipelines.index.record_index import index_of
from pipelines.runners import choose_runner
from pipelines.runners.base import Work
from transforms.fetch.fetcher import kept_audio
from transforms.finished import FinishedWork
from transforms.storage.folder import Folder
from transforms.storage.record_store import RecordStore

logger = logging.getLogger(__name__)

_COLUMNS = ("id", "source", "start", "end", "title", "parent_id", "piano_solo_score")
_ACCOUNT_COLUMNS = ("id", "source", "status", "reason", "detail", "duration_s", "pieces", "piano_s", "too_short_s")


def cut_recordings(settings: CutSettings, beam_flags: Sequence[str] = ()) -> int:
    """Returns the exit status."""
    runner = choose_runner(settings, list(beam_flags))
    runner.check_settings()
    folder, name = Folder.holding(settings.output, runner.cloud_flags)
    if not name.lower().endswith(".csv") or folder.path(name) == Folder.at(settings.manifest).root:
        raise UsageError("--output must be a .csv file, other than the manifest.")
    if (data := folder.read_if_there(name)) and b"parent_id" not in data[:200]:
        raise UsageError(f"{settings.output} is there already, and is not this command's. Choose another --output.")
    manifest = manifest_at(
        settings.manifest, runner.cloud_flags, settings.encoding, settings.source_column, settings.time_choice
    )
    store = RecordStore(runner.folder(folder.path(f"{name[:-4]}.cuts")))
    stamp = text_digest(json.dumps([file_sha256(ASSETS / "piano_solo.safetensors"), settings.silence_s]))
    kept = KeptAudio(kept_audio(runner.folder(settings.audio_dir)) if settings.audio_dir else {})
    snapshot = store.snapshot()
    index = index_of(store, [(record, True) for record in snapshot.records.values()])
    plan = PlanRules(stamp, settings.limits, settings.retry_failed, kept).plan(manifest, range(len(manifest)), index)
    for line in manifest.report(plan.excerpt_count):
        logger.info("%s", one_line(line))
    tasks, written = list(plan.tasks.values()), runner.worker_store(store)
    runner.check_tasks(tasks)

    def stages(todo: Any) -> Any:
        from transforms.cut import CutRecordings
        from transforms.write import WriteResults

        cut = CutRecordings(
            settings.fetch_options(), runner.worker_flags, settings.silence_s, FinishedWork(written, stamp)
        )
        return todo | cut | WriteResults(written, stamp, settings.limits)

    if tasks:
        runner.run_to_its_end(Work(tasks, stages, store, None, len(snapshot.records)), snapshot)
    if not runner.runs_the_job:
        print(f"The job for {len(tasks):,} recordings was built and not run.")
        return command_line.FINISHED
    snapshot = store.snapshot(snapshot)
    store.tidy(snapshot)
    records = {key: record for key, record in snapshot.by_key().items() if record.stamp == stamp}
    return _write_manifest(manifest, plan.entries(), records, settings, folder, name)


def _write_manifest(
    manifest: ManifestReader,
    entries: list[Entry],
    records: dict[str, Record],
    settings: CutSettings,
    folder: Folder,
    name: str,
) -> int:
    renamed, pieces = _parents_columns(manifest), []
    accounts: list[dict[str, Any]] = []
    titles = manifest.table.first_text("title", "canonical_title", "music")
    cells = zip(*map(manifest.table.cells, renamed), titles, strict=True)
    for entry, (*own, title) in zip(entries, cells, strict=True):
        record = records.get(entry.key)
        verdict, measures = _result(entry, record if record and record.identity == entry.identity else None)
        stretches = measures.get("stretches", [])
        long = [each for each in stretches if each["end_s"] - each["start_s"] >= settings.shortest_s]
        pieces += [
            dict(zip(renamed.values(), own, strict=True)) | piece for piece in _pieces(entry, long, title, folder)
        ]
        piano_s, all_s = (
            round(sum(each["end_s"] - each["start_s"] for each in group), 1) for group in (long, stretches)
        )
        if verdict.status == "done" and not long:
            verdict = Verdict("skipped", "no_solo_piano", f"no stretch of solo piano lasts {settings.shortest_s:g} s")
        figures = measures.get("duration_s"), len(long), piano_s, round(all_s - piano_s, 1)
        accounts.append(
            dict(zip(_ACCOUNT_COLUMNS, (entry.id, entry.row.source.shown, *verdict, *figures), strict=True))
        )
    folder.write(name, csv_bytes([*_COLUMNS, *renamed.values()], pieces))
    folder.write(account_name := f"{name[:-4]}.cuts/inputs.csv", csv_bytes(_ACCOUNT_COLUMNS, accounts))

    counts = Counter(row["status"] if row["status"] != "skipped" else row["reason"] for row in accounts)
    print(
        f"{folder.path(name)}: {len(pieces):,} pieces, {clock(sum(row['piano_s'] for row in accounts))} of solo piano"
    )
    print(f"  {len(accounts):,} inputs: " + ", ".join(f"{count:,} {status}" for status, count in counts.items()))
    print_failures((row["id"], row["reason"], row["detail"]) for row in accounts if row["status"] == "failed")
    print(f"  What became of each: {folder.path(account_name)}")
    return command_line.FINISHED_WITH_FAILURES if counts["failed"] else command_line.FINISHED


def _result(entry: Entry, record: Record | None) -> tuple[Verdict, dict[str, Any]]:
    if entry.row.verdict:
        return entry.row.verdict, {}
    if entry.repeats:
        return Verdict("skipped", "repeated_source", f"the same source as {entry.repeats.id}"), {}
    if not record:
        return Verdict("failed", "not_finished", "the run ended without a result; run it again"), {}
    return Verdict(record.status, record.reason, record.detail), record.measures


def _parents_columns(manifest: ManifestReader) -> dict[str, str]:
    """The name that each gets. Those that would be read as a piece's own times or source are marked as the parent's."""
    names, own = manifest.table.data.column_names, set(map(column_key, _COLUMNS))
    used = {*manifest.times.used.values(), manifest.source.name if manifest.source else "source"}
    renamed: dict[str, str] = {}
    for name in (name for name in names if column_key(name) not in ("id", "source")):
        new = f"parent_{name}" if name in used or column_key(name) in own or names_a_time(column_key(name)) else name
        while new != name and (new in names or new in _COLUMNS or new in renamed.values()):
            new = f"parent_{new}"
        renamed[name] = name if column_key(name) == "youtubeid" else new
    return renamed


def _pieces(entry: Entry, stretches: list[dict[str, Any]], title: str, folder: Folder) -> Iterator[dict[str, Any]]:
    source = entry.row.source.location
    if is_local(source) and not folder.is_remote:
        # A file that was found in --audio_dir is looked for there again, by the same name.
        source = os.path.relpath(source, folder.root) if os.path.exists(source) else entry.row.source.shown
    for number, stretch in enumerate(stretches, 1):
        times = round(stretch["start_s"], 2), round(stretch["end_s"], 2)
        cells = (
            f"{entry.id}-{number:02}",
            source,
            *times,
            stretch["title"] or title,
            entry.id,
            round(stretch["score"], 3),
        )
        yield dict(zip(_COLUMNS, cells, strict=True))


def main(argv: Sequence[str] | None = None) -> int:
    return command_line.exit_status(
        lambda: cut_recordings(*command_line.parse_settings(CutSettings, "cut", __doc__, argv))
    )


if __name__ == "__main__":
    command_line.run_as_program(main)
