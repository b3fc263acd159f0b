"""Where a pipeline runs: this machine, a Dask cluster, or Dataflow."""

from formats.errors import UsageError, suggestion
from pipelines.cli.beam_flags import flag_value
from pipelines.cli.settings import RunSettings
from pipelines.runners.base import Runner
from pipelines.runners.dask import DaskRunner
from pipelines.runners.dataflow import DataflowRunner
from pipelines.runners.local import LocalRunner

_RUNNERS: dict[str, type[Runner]] = {
    "DirectRunner": LocalRunner,
    "FnApiRunner": LocalRunner,
    "DaskRunner": DaskRunner,
    "DataflowRunner": DataflowRunner,
}


def choose_runner(settings: RunSettings, flags: list[str]) -> Runner:
    """`flags` are Beam's."""
    name = (flag_value(flags, "runner") or "DirectRunner").rpartition(".")[2]
    for known, runner in _RUNNERS.items():
        if name.lower() in (known.lower(), known.lower().removesuffix("runner")):
            return runner(settings, flags)
    raise UsageError(
        f"The runner {name} is not supported: use DirectRunner, "
        f"DaskRunner or DataflowRunner.{suggestion(name, _RUNNERS)}"
    )
