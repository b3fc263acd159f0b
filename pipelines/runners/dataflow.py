"""Google Cloud Dataflow, by default with one GPU and one copy of the model on each worker."""

import importlib.util
import logging
import re
from collections.abc import Sequence

from formats.atomic import scratch_folder
from formats.errors import UsageError
from formats.manifest.sources import is_cloud, is_local
from model.core.spec import Device
from pipelines.runners.base import Runner, Work
from pipelines.runners.worker_package import build_wheel
from transforms.storage.folder import EmptyFolder, Folder
from transforms.work.task import Task

logger = logging.getLogger(__name__)

_ACCELERATOR = "worker_accelerator=type:nvidia-l4;count:1;install-nvidia-driver:latest"
_GCS_FOLDER = re.compile(r"gs://[a-z0-9][\w.-]+[a-z0-9]/.")
_ONE_PROCESS = "no_use_multiple_sdk_containers"
_EXAMPLE = "--runner DataflowRunner --project my-project --region us-central1 --output gs://my-bucket/corpus"


class DataflowRunner(Runner):
    @property
    def runs_the_job(self) -> bool:  # type: ignore[override]
        return not self.beam_value("dry_run") and not self.beam_value("template_location")

    @property
    def device(self) -> Device:
        """`auto` means the GPU that the job pays for, so that a missing one is an error."""
        return (
            "cuda"
            if self.settings.device == "auto" and not getattr(self.settings, "estimates", None)
            else self.settings.device
        )

    @property
    def _temporary(self) -> str:
        return self.beam_value("temp_location") or f"{self.settings.output.rstrip('/')}/staging"

    def folder(self, location: str) -> Folder:
        return (EmptyFolder if self.beam_value("dry_run") else Folder).at(location, self.cloud_flags)

    def check_settings(self) -> None:
        settings = self.settings
        problems = [f"--{name}" for name in ("project", "region") if not self.beam_value(name)]
        if not is_cloud(settings.output):
            problems.append(f"--output on gs://, since workers cannot write to {settings.output!r} on this machine")
        elif not _GCS_FOLDER.match(self._temporary) and not self.beam_value("dataflow_endpoint"):
            # Given any other, Beam would quietly make a bucket of its own.
            problems.append(f"--temp_location as gs://bucket/folder, which {self._temporary!r} is not")
        for name in ("audio_dir", "cookies", "estimates"):
            if (location := getattr(settings, name, None)) and not is_cloud(location):
                problems.append(f"--{name} on gs://, since workers cannot see {location!r} on this machine")
        if settings.device == "mps":
            problems.append("--device cuda or cpu")
        if not importlib.util.find_spec("google.cloud") or not importlib.util.find_spec("google.cloud.storage"):
            problems.append("the Google Cloud libraries: pip install '.[gcp]'")
        if problems:
            listed = "".join(f"\n  {problem}" for problem in problems)
            raise UsageError(
                f"Dataflow needs:{listed}\nFor example: "
                f"{_EXAMPLE}\nOr fill in configs/dataflow_gpu.yaml and pass it as --config."
            )

    def check_tasks(self, tasks: Sequence[Task]) -> None:
        local = [path for task in tasks for path in (task.location, task.reference) if path and is_local(path)]
        if local:
            raise UsageError(
                f"Dataflow's workers cannot see files on this machine, and {len(local)} are, such as {local[0]}. "
                "Copy them to a bucket with the table that lists them, or name that bucket's folder as --audio_dir."
            )

    def _run(self, work: Work) -> None:
        import apache_beam as beam
        from apache_beam.options.pipeline_options import PipelineOptions

        from transforms.spread import SpreadTasks

        staging = self.folder(self._temporary)
        with scratch_folder() as scratch:
            beam_flags = [*self.beam_flags, "--runner=DataflowRunner", *self._worker_flags()]
            if not self.beam_value("sdk_container_image"):
                extras = {"transkun": work.model_name == "transkun", "aws": self._uses_s3(work.tasks)}
                wheel = build_wheel(scratch, [extra for extra, is_needed in extras.items() if is_needed])
                beam_flags.append(f"--extra_package={wheel}")
            spread = SpreadTasks(work.tasks, staging)
            try:
                pipeline = beam.Pipeline(options=PipelineOptions(beam_flags, save_main_session=False))
            except ValueError as error:
                raise UsageError(str(error)) from error
            work.stages(pipeline | spread)
            result = pipeline.run()
        if self.runs_the_job:
            logger.info(
                "Dataflow job %s is running. It goes on if this command stops; "
                "the same command afterwards writes the tables.",
                result.job_id(),
            )
            result.wait_until_finish()
            for name in spread.staged:
                staging.delete(name)

    def _uses_s3(self, tasks: Sequence[Task]) -> bool:
        settings = self.settings
        locations = [settings.output, settings.audio_dir, settings.cookies, *(task.location for task in tasks)]
        return any(location and location.startswith("s3://") for location in locations)

    def _worker_flags(self) -> list[str]:
        """What the user has not set."""
        uses_gpu = self.device == "cuda"
        machine = "g2-standard-8" if uses_gpu else "n2-standard-4"
        defaults = {
            "temp_location": self._temporary,
            "machine_type": None if self.beam_value("worker_machine_type") else machine,
            "disk_size_gb": None if self.beam_value("worker_disk_size_gb") else 100,
            # Both threads feed the one model, so that it has work while a bundle ends.
            "number_of_worker_harness_threads": 2,
            "max_num_workers": None if self.beam_value("num_workers") else 8,
            "sdk_location": "container" if self.beam_value("sdk_container_image") else None,
        }
        beam_flags = [f"--{name}={value}" for name, value in defaults.items() if value and not self.beam_value(name)]
        if uses_gpu and not any("worker_accelerator" in flag for flag in self.beam_flags):
            beam_flags.append(f"--dataflow_service_options={_ACCELERATOR}")
        return [*beam_flags, f"--experiments={_ONE_PROCESS}", "--experiments=disable_logging_submission_environment"]
