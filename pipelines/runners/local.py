"""Beam's embedded engine. The plain `DirectRunner` would first try to download Prism."""

import os

from formats.errors import UsageError
from pipelines.runners.base import Runner, Work


class LocalRunner(Runner):
    """Runs a job in this process."""

    is_remote = False

    @property
    def is_waiting_costly(self) -> bool:
        """True on a CUDA GPU."""
        if self.device != "auto":
            return self.device == "cuda"
        import torch

        return torch.cuda.is_available()

    def check_settings(self) -> None:
        """Refuse Beam's multi-process mode."""
        if self.beam_value("direct_running_mode") == "multi_processing":
            raise UsageError(
                "--direct_running_mode multi_processing hangs for ever if a worker is killed, and is not needed: "
                "one process already uses every core. Remove it, or use --runner DaskRunner."
            )

    def _run(self, work: Work) -> None:
        import apache_beam as beam
        from apache_beam.options.pipeline_options import PipelineOptions
        from apache_beam.runners.portability.fn_api_runner import FnApiRunner

        from transforms.spread import SpreadTasks

        pipeline = beam.Pipeline(FnApiRunner(), PipelineOptions(self.beam_flags, save_main_session=False))
        # Beam makes this folder for staging, which a local run never does. A kill would leave it behind.
        os.rmdir(pipeline.local_tempdir)
        # To Beam, 0 workers means one for each core.
        workers = int(self.beam_value("direct_num_workers") or 1) or os.cpu_count() or 1
        work.stages(pipeline | SpreadTasks(work.tasks, local_workers=workers))
        pipeline.run().wait_until_finish()
