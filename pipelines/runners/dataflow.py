"""Google Cloud Dataflow, by default with one GPU and one copy of the model on each worker."""

import importlib.util
import itertools
import logging
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from formats.atomic import scratch_folder
from formats.errors import UsageError
from formats.manifest.sources import is_cloud, is_local
from model.core.spec import Device
from pipelines.runners.base import JobFailed, Runner, Work
from pipelines.runners.dataflow_job import DataflowJob, job_name
from pipelines.runners.worker_package import build_wheel
from transforms.storage.buckets import CloudFlags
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
        return self.beam_value("temp_location") or f"{self.settings.output.rstrip('/').removesuffix('.csv')}/staging"

    @property
    def worker_flags(self) -> CloudFlags:
        """Workers act as the job's service account, which may not impersonate another."""
        return tuple(flag for flag in self.cloud_flags if not flag.startswith("--impersonate_service_account"))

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
        local = filter(is_local, _locations(tasks))
        if example := next(local, None):
            count = 1 + sum(1 for _ in local)
            raise UsageError(
                f"Dataflow's workers cannot see files on this machine, and {count} are, such as {example}. "
                "Copy them to a bucket with the table that lists them, or name that bucket's folder as --audio_dir."
            )
        if self._uses_s3(tasks) and not self.beam_value("s3_access_key_id"):
            problem = (
                "Dataflow's workers do not get this machine's AWS credentials, which s3:// needs. "
                "Pass --s3_access_key_id and --s3_secret_access_key, or copy the files to gs://."
            )
            if not self.beam_value("sdk_container_image"):
                raise UsageError(problem)
            logger.warning("%s Ignore this if the image holds them.", problem)

    def _run(self, work: Work) -> None:
        from apache_beam.options.pipeline_options import PipelineOptions

        scope = [work.store.under, *(getattr(self.settings, name, None) for name in ("begin_index", "end_index"))]
        name = self.beam_value("job_name") or job_name(work.store.folder.root, scope)
        beam_flags = [*self.beam_flags, "--runner=DataflowRunner", f"--job_name={name}", *self._worker_flags()]
        job, staging = DataflowJob(name, work.store.folder, PipelineOptions(beam_flags)), self.folder(self._temporary)
        kept = job.remembered() if self.runs_the_job else None
        if kept and job.is_active(kept):
            logger.info("This command's job is still running, so no other is started.")
        else:
            _delete(staging, kept["staged"] if kept else [])
            kept = self._submit(work, beam_flags, job, staging)
        if kept:
            try:
                job.follow(kept)
            except JobFailed:
                _delete(staging, kept["staged"])
                raise
            _delete(staging, kept["staged"])

    def _submit(self, work: Work, beam_flags: list[str], job: DataflowJob, staging: Folder) -> dict[str, Any] | None:
        """What the output now remembers of the job; None if it was only built."""
        import apache_beam as beam
        from apache_beam.options.pipeline_options import PipelineOptions
        from apache_beam.runners.dataflow.internal.apiclient import DataflowJobAlreadyExistsError
        from google.api_core.exceptions import GoogleAPICallError

        from transforms.spread import SpreadTasks, stage_tasks

        with scratch_folder() as scratch:
            if not self.beam_value("sdk_container_image"):
                extras = {"transkun": work.model_name == "transkun", "aws": self._uses_s3(work.tasks)}
                wheel = build_wheel(scratch, [extra for extra, is_needed in extras.items() if is_needed])
                beam_flags = [*beam_flags, f"--extra_package={wheel}"]
            try:
                pipeline = beam.Pipeline(options=PipelineOptions(beam_flags, save_main_session=False))
            except ValueError as error:
                raise UsageError(str(error)) from error
            staged = stage_tasks(work.tasks, staging)
            work.stages(pipeline | SpreadTasks((), replace(staging, flags=self.worker_flags), staged=staged))
            try:
                result = pipeline.run()
                job_id = result.job_id() if self.runs_the_job else None
            except (DataflowJobAlreadyExistsError, GoogleAPICallError) as error:
                _delete(staging, staged)
                # The command that started it was stopped before it could note the id.
                if not (active := re.search(r"already active job named \S+ with id: ([\w-]+)", str(error))):
                    raise UsageError(f"Dataflow refused the job: {getattr(error, 'message', error)}") from error
                job_id, staged = active[1], []
        if job_id:
            job.remember(job_id, staged)
        return job.remembered() if job_id else None

    def _uses_s3(self, tasks: Sequence[Task]) -> bool:
        settings = self.settings
        locations = itertools.chain([settings.output, settings.audio_dir, settings.cookies], _locations(tasks))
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


def _locations(tasks: Sequence[Task]) -> Iterator[str]:
    return (location for task in tasks for location in (task.location, task.reference) if location)


def _delete(folder: Folder, names: Sequence[str]) -> None:
    for name in names:
        folder.delete(name)
