"""A Dask cluster whose workers have piano-corpus installed, and see the same folders or buckets."""

import importlib.util
import logging
import os

from formats.errors import UsageError
from formats.manifest.sources import is_local
from pipelines.runners.base import Runner, Work

logger = logging.getLogger(__name__)

# A partition's results are written when all of it is transcribed, so this is also the most that a killed worker loses.
_LARGEST_PARTITION = 8
_PATHS_CHECKED = 20


class DaskRunner(Runner):
    def check_settings(self) -> None:
        if not self.beam_value("dask_client_address") and not self.beam_value("dask_scheduler_file"):
            raise UsageError(
                "DaskRunner needs the scheduler's address, as in --dask_client_address tcp://scheduler:8786"
            )

    def _run(self, work: Work) -> None:
        import apache_beam as beam
        from apache_beam.options.pipeline_options import PipelineOptions
        from apache_beam.runners.dask import dask_runner

        from transforms.spread import SpreadTasks

        threads = self._check_cluster(
            [work.store.folder.root, *(task.location for task in work.tasks[:_PATHS_CHECKED])]
        )
        beam_flags = list(self.beam_flags)
        if not self.beam_value("dask_npartitions") and not self.beam_value("dask_partition_size"):
            beam_flags.append(
                f"--dask_partition_size={max(1, min(_LARGEST_PARTITION, len(work.tasks) // (4 * threads)))}"
            )
        pipeline = beam.Pipeline(dask_runner.DaskRunner(), PipelineOptions(beam_flags, save_main_session=False))
        work.stages(pipeline | SpreadTasks(work.tasks))
        result = pipeline.run()
        with result.client:
            result.wait_until_finish()

    def _check_cluster(self, locations: list[str]) -> int:
        """Returns the number of worker threads."""
        from distributed import Client

        address, file = self.beam_value("dask_client_address"), self.beam_value("dask_scheduler_file")
        try:
            client = Client(address, scheduler_file=file, timeout=self.beam_value("dask_connection_timeout") or 15)
        except (OSError, ValueError) as error:
            raise UsageError(
                f"No Dask scheduler answers at {address or file}. Start one with `dask scheduler`."
            ) from error
        paths = [location for location in locations if is_local(location) and os.path.exists(location)]

        def problems() -> list[str]:
            # Nested, so that it is sent by value to a worker that lacks this package.
            unseen = [f"cannot see {path}" for path in paths if not os.path.exists(path)]
            return unseen if importlib.util.find_spec("transforms") else ["does not have piano-corpus installed"]

        with client:
            for worker, found in client.run(problems).items():
                if found:
                    raise UsageError(
                        f"The Dask worker {worker} {found[0]}. Workers need the package, and shared folders or buckets."
                    )
            threads = sum(client.nthreads().values())
        if not threads:
            logger.warning("The Dask cluster has no workers yet. The run waits for some.")
        return max(1, threads)
