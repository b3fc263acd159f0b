"""Turn a manifest of piano recordings into MIDI, Parquet tables and a report."""

import time
from collections.abc import Sequence
from typing import Any

from pipelines.cli import command_line
from pipelines.cli.settings import TranscribeSettings
from pipelines.corpus.download_only import download_only
from pipelines.corpus.run import CorpusRun
from pipelines.corpus.summary import print_corpus_summary, print_plan
from pipelines.runners import choose_runner
from pipelines.runners.base import Work


def transcribe_corpus(settings: TranscribeSettings, beam_flags: Sequence[str] = ()) -> int:
    """Returns the exit status."""
    runner = choose_runner(settings, list(beam_flags))
    run = CorpusRun(settings, runner)
    if settings.plan:
        return print_plan(run.plan_offline(), run.folder)
    if settings.download_only:
        return download_only(run)

    runner.check_settings()
    chosen, entries = run.begin()
    tasks, started = [entry.task for entry in entries if entry.task], time.monotonic()

    def stages(todo: Any) -> Any:
        # Beam takes a second to import, which --help and --plan do without.
        from transforms.assess import AssessQuality
        from transforms.transcribe import TranscribeRecordings
        from transforms.write import WriteResults

        return (
            todo
            | TranscribeRecordings(chosen.shared, settings.fetch_options())
            | AssessQuality(chosen.info.drop_non_piano)
            | WriteResults(run.store, chosen.info.stamp, settings.limits)
        )

    if tasks:
        runner.run(Work(tasks, stages, run.store, chosen.info.model), run.snapshot)
    if not runner.runs_the_job:
        print(f"The job for {len(tasks):,} recordings was built and not run.")
        return command_line.FINISHED
    seconds = time.monotonic() - started
    return print_corpus_summary(run.finish(entries, chosen.info), entries, run.folder, chosen.info, seconds)


def main(argv: Sequence[str] | None = None) -> int:
    return command_line.exit_status(
        lambda: transcribe_corpus(*command_line.parse_settings(TranscribeSettings, "transcribe", __doc__, argv))
    )


if __name__ == "__main__":
    command_line.run_as_program(main)
