"""A job on the Dataflow service: remembering it in the output, finding it again, and following it to its end."""

import contextlib
import functools
import json
import logging
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from formats.digests import text_digest
from formats.errors import UsageError
from pipelines.runners.base import JobFailed, plain_cause
from transforms.storage.folder import Folder
from transforms.work import activity

logger = logging.getLogger(__name__)

POLL_S = 5.0
_ENDED = ("DONE", "FAILED", "CANCELLED", "DRAINED", "UPDATED")
_REQUEST_TIMEOUT_S = 60
# The wait between attempts doubles from POLL_S up to this many times it. 24 attempts take 20 minutes.
_LONGEST_WAIT_IN_POLLS = 12
_ATTEMPTS = 24
FEW_ATTEMPTS = 5
"""For a request that is not worth a long wait. These take about a minute."""
_NOTES_FOLDER = "jobs"

_RESULT = TypeVar("_RESULT")


def job_name(output: str, scope: Sequence[object]) -> str:
    """Return the same name for equal commands. The service refuses a second active job of one name."""
    words = "-".join(re.findall(r"[a-z0-9]+", output.lower().rpartition("/")[2]))[:24].strip("-")
    return "-".join(filter(None, ["piano-corpus", words, text_digest(json.dumps([output, *scope]))[:10]]))


def noted_job_names(output: Folder) -> list[str]:
    """Return the names of the jobs that have a record in `output`."""
    return [path.rpartition("/")[2].removesuffix(".json") for path in output.listing(_NOTES_FOLDER)]


def api_errors() -> tuple[type[Exception], ...]:
    """Return the classes of error that a request to the service can raise."""
    from google.api_core.exceptions import GoogleAPIError
    from google.auth.exceptions import GoogleAuthError

    return GoogleAPIError, GoogleAuthError, OSError


@dataclass(frozen=True)
class DataflowJob:
    """The job called `name`. Its record, a file in `output`, is passed to the methods as `kept`."""

    name: str
    output: Folder
    options: Any
    """Beam's `PipelineOptions`."""

    @property
    def _file(self) -> str:
        return f"{_NOTES_FOLDER}/{self.name}.json"

    @property
    def place(self) -> dict[str, str]:
        """The project and the region that this command submits to."""
        cloud = self.options.get_all_options()
        return {name: cloud[name] for name in ("project", "region")}

    def remember(self, job_id: str, staged: Sequence[str]) -> None:
        """Record the job's id, which is empty if it is unknown, and the files to delete once it has ended."""
        self.output.write(self._file, json.dumps({"id": job_id, **self.place, "staged": list(staged)}).encode())

    def remember_end(self, kept: dict[str, Any]) -> None:
        """Record that the job has ended and its files are deleted, unless another job has been recorded since."""
        if (self.remembered() or {}).get("id") == kept["id"]:
            self.output.write(self._file, json.dumps(kept | {"staged": [], "has_ended": True}).encode())

    def remembered(self) -> dict[str, Any] | None:
        """Return the record, or None if it is absent or damaged."""
        with contextlib.suppress(ValueError):
            kept = json.loads(self.output.read_if_there(self._file) or b"")
            if isinstance(kept, dict) and {"id", "project", "region", "staged"} <= set(kept):
                return kept
        return None

    def has_ended(self, kept: dict[str, Any], attempts: int = _ATTEMPTS) -> bool | None:
        """Return whether the job is in a terminal state, or None if the service does not know the job."""
        from google.api_core.exceptions import NotFound

        if kept.get("has_ended"):
            return True
        if not kept["id"]:
            return None
        try:
            # The service forgets a job a month after its end, but also answers 404 at times for one that runs.
            return self._state(self._client(kept), kept, attempts, FEW_ATTEMPTS) in _ENDED
        except NotFound:
            return None
        except api_errors() as error:
            raise _contact_lost(kept, error) from error

    def is_active(self, kept: dict[str, Any]) -> bool:
        """Return whether the service says that the job has not ended."""
        return self.has_ended(kept) is False

    def active_id(self) -> str | None:
        """Return the id of the active job of this name, if the service lists one."""
        place = self.place
        request = {"project_id": place["project"], "location": place["region"], "filter": "ACTIVE"}
        client = self._client(place)._jobs_client

        def search() -> str | None:
            jobs = client.list_jobs(request, timeout=_REQUEST_TIMEOUT_S)
            return next((str(job.id) for job in jobs if job.name == self.name), None)

        with contextlib.suppress(*api_errors()):
            return _with_retries(search, FEW_ATTEMPTS)
        return None

    def follow(self, kept: dict[str, Any]) -> None:
        """Wait for a terminal state, showing the service's warnings and errors.

        Raises `JobFailed` if that state is not DONE, and `UsageError` if contact is lost before it is seen.
        """
        job_id, project, region = kept["id"], kept["project"], kept["region"]
        logger.info(
            "Dataflow job %s goes on if this command stops, and the same command then follows it again.\n"
            "  Console: https://console.cloud.google.com/dataflow/jobs/%s/%s?project=%s\n"
            "  To cancel: %s",
            *(self.name, region, job_id, project, _cancel_command(kept)),
        )
        client = self._client(kept)
        messages = _Messages(client, kept)
        while True:
            try:
                state = self._state(client, kept)
            except api_errors() as error:
                raise _contact_lost(kept, error) from error
            # Messages that cannot be read now are read at the next poll, if there is one.
            with contextlib.suppress(*api_errors()):
                _with_retries(messages.show_new, FEW_ATTEMPTS if state in _ENDED else 1)
            if state in _ENDED:
                break
            _wait(POLL_S)
        if state != "DONE":
            ending = "failed" if state == "FAILED" else f"was {state.lower()}"
            cause = f" Its first error: {messages.first_error}" if messages.first_error else ""
            raise JobFailed(
                f"Dataflow job {job_id} {ending}.{cause}\nWhat it finished is kept; the same command does the rest."
            )

    def _client(self, kept: dict[str, Any]) -> Any:
        from apache_beam.options.pipeline_options import PipelineOptions
        from apache_beam.runners.dataflow.internal.apiclient import DataflowApplicationClient

        given = self.options.get_all_options(drop_default=True)
        place = {name: kept[name] for name in ("project", "region")}
        return DataflowApplicationClient(PipelineOptions([], **given | place))

    def _state(
        self, client: Any, kept: dict[str, Any], attempts: int = _ATTEMPTS, not_found_attempts: int = _ATTEMPTS
    ) -> str:
        # Beam's own methods do not retry a 429, and cannot be interrupted while they wait.
        ask = functools.partial(client._jobs_client.get_job, _request(kept), timeout=_REQUEST_TIMEOUT_S)
        job = _with_retries(ask, attempts, not_found_attempts)
        # A state that is newer than the client library arrives as a bare number.
        return str(getattr(job.current_state, "name", "UNKNOWN")).removeprefix("JOB_STATE_")


class _Messages:
    """Shows each of a job's warnings and errors once."""

    def __init__(self, client: Any, kept: dict[str, Any]) -> None:
        self._client = client._messages_client
        self._request = _request(kept) | {"minimum_importance": "JOB_MESSAGE_WARNING"}
        self._shown: set[str] = set()
        self.first_error = ""

    def show_new(self) -> None:
        for message in list(self._client.list_job_messages(self._request, timeout=_REQUEST_TIMEOUT_S)):
            self._request["start_time"] = message.time
            kind = message.message_importance.name.removeprefix("JOB_MESSAGE_").lower()
            text = plain_cause(message.message_text)
            if kind in ("warning", "error") and text not in self._shown:
                self._shown.add(text)
                logger.warning("Dataflow %s: %s", kind, text)
                if kind == "error" and not self.first_error:
                    self.first_error = text


def _request(kept: dict[str, Any]) -> dict[str, Any]:
    return {"job_id": kept["id"], "project_id": kept["project"], "location": kept["region"]}


def _with_retries(ask: Callable[[], _RESULT], attempts: int, not_found_attempts: int = _ATTEMPTS) -> _RESULT:
    """Call `ask` until it succeeds, with exponential back-off. Refused credentials get only a few attempts."""
    from google.auth.exceptions import RefreshError

    limits = {401: FEW_ATTEMPTS, 403: FEW_ATTEMPTS, 404: not_found_attempts}
    failures = 0
    by_status = Counter[int]()
    while True:
        try:
            return ask()
        except api_errors() as error:
            failures += 1
            # An expired login fails when its token is refreshed, before any request is sent.
            status = 401 if isinstance(error, RefreshError) and not error.retryable else getattr(error, "code", 0)
            by_status[status] += 1
            if failures >= attempts or by_status[status] >= limits.get(status, attempts):
                raise
            if failures == FEW_ATTEMPTS:
                logger.warning("Dataflow does not answer (%s). Still trying.", _cause(error))
        _wait(POLL_S * min(2 ** (failures - 1), _LONGEST_WAIT_IN_POLLS))


def _wait(seconds: float) -> None:
    if activity.stopping.wait(seconds):
        raise KeyboardInterrupt


def _cause(error: Exception) -> str:
    return str(error).strip().partition("\n")[0] or type(error).__name__


def _cancel_command(kept: dict[str, Any]) -> str:
    return f"gcloud dataflow jobs cancel {kept['id']} --project {kept['project']} --region {kept['region']}"


def _contact_lost(kept: dict[str, Any], error: Exception) -> UsageError:
    return UsageError(
        f"Lost contact with Dataflow job {kept['id']}, which may still run: {_cause(error)}\n"
        f"Nothing was deleted. Run the same command again to reattach, or cancel it: {_cancel_command(kept)}"
    )
