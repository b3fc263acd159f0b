"""A job on the Dataflow service: remembering it in the output, finding it again, and following it to its end."""

import contextlib
import json
import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from formats.digests import text_digest
from formats.errors import UsageError
from pipelines.runners.base import JobFailed, plain_cause
from transforms.storage.folder import Folder
from transforms.work import activity

logger = logging.getLogger(__name__)

POLL_S = 5.0
_ENDED = ("DONE", "FAILED", "CANCELLED", "DRAINED", "UPDATED")


def job_name(output: str, scope: Sequence[object]) -> str:
    """The service refuses a second active job of one name, so equal commands cannot both run."""
    words = "-".join(re.findall(r"[a-z0-9]+", output.lower().rpartition("/")[2]))[:24].strip("-")
    return "-".join(filter(None, ["piano-corpus", words, text_digest(json.dumps([output, *scope]))[:10]]))


@dataclass(frozen=True)
class DataflowJob:
    name: str
    output: Folder
    options: Any
    """Beam's `PipelineOptions`."""

    @property
    def _file(self) -> str:
        return f"jobs/{self.name}.json"

    def remember(self, job_id: str, staged: Sequence[str]) -> None:
        cloud = self.options.get_all_options()
        kept = {"id": job_id, "project": cloud["project"], "region": cloud["region"], "staged": list(staged)}
        self.output.write(self._file, json.dumps(kept).encode())

    def remembered(self) -> dict[str, Any] | None:
        with contextlib.suppress(ValueError):
            kept = json.loads(self.output.read_if_there(self._file) or b"")
            if isinstance(kept, dict) and {"id", "project", "region", "staged"} <= set(kept):
                return kept
        return None

    def is_active(self, kept: dict[str, Any]) -> bool:
        from google.api_core.exceptions import NotFound

        try:
            return self._state(self._client(kept), kept) not in _ENDED
        except NotFound:  # The service forgets a job a month after its end.
            return False

    def follow(self, kept: dict[str, Any]) -> None:
        """Show the service's warnings as they come. Raises `JobFailed` unless the job ends well."""
        job_id, project, region = kept["id"], kept["project"], kept["region"]
        logger.info(
            "Dataflow job %s goes on if this command stops, and the same command then follows it again.\n"
            "  Console: https://console.cloud.google.com/dataflow/jobs/%s/%s?project=%s\n"
            "  To cancel: gcloud dataflow jobs cancel %s --project %s --region %s",
            *(self.name, region, job_id, project, job_id, project, region),
        )
        client, shown, errors, since = self._client(kept), set(), [], None
        while True:
            state = self._state(client, kept)
            for message in _messages(client, job_id, since):
                since, text = message.time, plain_cause(message.message_text)
                is_error = message.message_importance.name == "JOB_MESSAGE_ERROR"
                if text not in shown and (is_error or message.message_importance.name == "JOB_MESSAGE_WARNING"):
                    shown.add(text)
                    errors += [text] * is_error
                    logger.warning("Dataflow %s: %s", "error" if is_error else "warning", text)
            if state in _ENDED:
                break
            if activity.stopping.wait(POLL_S):
                raise KeyboardInterrupt
        if state != "DONE":
            ending = "failed" if state == "FAILED" else f"was {state.lower()}"
            cause = f" Its first error: {errors[0]}" if errors else ""
            raise JobFailed(
                f"Dataflow job {job_id} {ending}.{cause}\nWhat it finished is kept; the same command does the rest."
            )

    def _client(self, kept: dict[str, Any]) -> Any:
        from apache_beam.options.pipeline_options import PipelineOptions
        from apache_beam.runners.dataflow.internal.apiclient import DataflowApplicationClient

        given = self.options.get_all_options(drop_default=True)
        place = {name: kept[name] for name in ("project", "region")}
        return DataflowApplicationClient(PipelineOptions([], **given | place))

    def _state(self, client: Any, kept: dict[str, Any]) -> str:
        from google.api_core.exceptions import Forbidden, Unauthorized

        try:
            # Beam's own method would retry for an hour to find a job that is gone.
            request = {"job_id": kept["id"], "project_id": kept["project"], "location": kept["region"]}
            job = client._jobs_client.get_job(request, retry=_patient_retry())
        except (Forbidden, Unauthorized) as error:
            raise UsageError(
                f"Cannot ask Dataflow about job {kept['id']}, which may still run: {error.message}"
            ) from error
        return str(job.current_state.name).removeprefix("JOB_STATE_")


def _patient_retry() -> Any:
    from google.api_core.retry import Retry

    return Retry(timeout=3600)


def _messages(client: Any, job_id: str, since: Any) -> list[Any]:
    messages, token = [], None
    while True:
        page, token = client.list_messages(job_id, since, page_token=token, minimum_importance="JOB_MESSAGE_WARNING")
        messages += page
        if not token:
            return messages
