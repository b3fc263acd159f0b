"""The launcher's memory in a first run of a large manifest, with inference replaced by a stage that drops each task."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any
from unittest import mock

from benchmarks.cloned_corpus import write_clone_manifest
from benchmarks.measuring import print_table, run_module


def first_run(scratch: Path, counts: Sequence[int]) -> None:
    """Print the time and peak memory to plan each number of rows, pass their tasks through Beam, and write tables."""
    rows = []
    for count in counts:
        manifest = write_clone_manifest(scratch / f"first{count}.csv", count)
        run = run_module(__name__, "--manifest", manifest, "--output", scratch / f"first{count}", "--model", "compact")
        rows.append([f"{count:,}", f"{run['wall_s']:,.0f}", f"{run['peak_mb']:,.0f}"])
    print_table(["Rows", "Seconds", "Peak MB"], rows)


def _drop_tasks(_: Any, tasks: Any) -> Any:
    import apache_beam as beam

    return tasks | beam.FlatMap(lambda task: ())


if __name__ == "__main__":
    from pipelines.cli.command_line import FINISHED_WITH_FAILURES
    from pipelines.transcribe_corpus import main

    with mock.patch("transforms.transcribe.TranscribeRecordings.expand", _drop_tasks):
        # Every row ends as `not_finished`.
        raise SystemExit(main() != FINISHED_WITH_FAILURES)
