"""Turn one piano recording into a MIDI file, or a manifest of them into MIDI, Parquet tables and a report."""

import time
from collections.abc import Sequence
from typing import Any

from formats.corpus.metadata import titles
from formats.pages.rendering import plural
from pipelines.cli import command_line
from pipelines.cli.settings import TranscribeSettings
from pipelines.corpus.download_only import fill_audio_dir
from pipelines.corpus.provenance import provenance
from pipelines.corpus.summary import print_rows
from pipelines.launch import Launch
from pipelines.one_file import command as one_file
from pipelines.runners import choose_runner
from pipelines.runners.base import Work
from transforms.finished import FinishedWork


def transcribe_corpus(settings: TranscribeSettings, beam_flags: Sequence[str] = ()) -> int:
    """Build or resume the corpus that `settings` describe, and return the exit status."""
    runner = choose_runner(settings, list(beam_flags))
    run = Launch(settings, runner)
    if settings.plan:
        status = print_rows(plan := run.plan_offline(), run.folder, titles(run.manifest.table))
        run.report_manifest(plan)
        return status
    if settings.download_only:
        return fill_audio_dir(run.plan_downloads, settings.fetch_options(), runner.cloud_flags)

    runner.check_settings()
    chosen, plan = run.begin(always_load_model=False)
    tasks, started = plan.task_list, time.monotonic()
    store, stamp, has_ended_well = runner.worker_store(run.store), chosen.info.stamp, True
    finished = FinishedWork.on(store, stamp, runner.is_remote)

    def stages(todo: Any) -> Any:
        # Beam takes a second to import, which --help and --plan do without.
        from transforms.assess import AssessQuality
        from transforms.transcribe import TranscribeRecordings
        from transforms.write import WriteResults

        return (
            todo
            | TranscribeRecordings(chosen.shared, runner.fetch_options(), finished=finished)
            | AssessQuality(chosen.info.drop_non_piano)
            | WriteResults(store, stamp, settings.limits, provenance(chosen.info, chosen.shared.second_opinion))
        )

    if tasks:
        work = Work(tasks, stages, run.store, chosen.info.model, len(run.index))
        has_ended_well = runner.run_to_its_end(work)
    if not runner.runs_the_job:
        print(f"The job for {plural(len(tasks), 'recording')} was built and not run.")
        return command_line.FINISHED
    seconds = time.monotonic() - started
    status = run.finish(plan, chosen.info).print(run.folder, chosen.info, seconds)
    return status if has_ended_well else command_line.FINISHED_WITH_FAILURES


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, and return its exit status."""
    if one_file.is_requested(argv):
        return one_file.main(argv)
    return command_line.exit_status(
        lambda: transcribe_corpus(*command_line.parse_settings(TranscribeSettings, "transcribe", __doc__, argv))
    )


if __name__ == "__main__":
    command_line.run_as_program(main)
