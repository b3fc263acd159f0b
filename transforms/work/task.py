"""The elements that flow through both pipelines. Neither holds audio or activations."""

from dataclasses import dataclass, field
from typing import Any

from formats.audio.excerpt import WHOLE, Excerpt
from formats.corpus.records import Record, Verdict
from formats.errors import RecordingError, UsageError
from formats.manifest.sources import printable
from formats.performance import Performance
from formats.redaction import redacted

DONE = Verdict("done")


@dataclass(frozen=True)
class Task:
    """One recording to work on."""

    id: str
    key: str
    identity: str
    source: str
    location: str
    excerpt: Excerpt = WHOLE
    kept_name: str = ""
    """The name, less its suffix, under which a download is kept."""
    reference: str = ""
    """The MIDI file to score against."""
    is_redo: bool = False
    track: int | None = None
    stated_length_s: float | None = None
    """Of the whole recording, by the manifest."""
    sharers: int = 1
    """The tasks of this run, itself included, that need the same download."""
    earlier_reason: str = ""
    """An uncertain verdict of an earlier run, which this one may confirm."""
    estimate_start_s: float = 0.0
    """Where in the recording the times of a ready-made estimate count from."""


@dataclass(frozen=True)
class Outcome:
    task: Task
    verdict: Verdict = DONE
    performances: list[Performance] = field(default_factory=list)
    """One for each decoding; none if the recording failed."""
    measures: dict[str, Any] = field(default_factory=dict)
    input: dict[str, Any] = field(default_factory=dict)

    def record(self, stamp: str) -> Record:
        task = self.task
        is_confirmed = self.verdict.status == "failed" and self.verdict.reason == task.earlier_reason
        return Record(
            task.id,
            task.key,
            task.identity,
            stamp,
            task.source,
            *self.verdict,
            input=self.input,
            measures=self.measures | ({"is_confirmed": True} if is_confirmed else {}),
        )


def failure(error: Exception) -> Verdict:
    """The verdict for an error in one recording. One that concerns the whole run is raised again."""
    if isinstance(error, UsageError):
        raise error
    if isinstance(error, RecordingError):
        return Verdict("failed", error.reason, printable(error.detail))
    return Verdict("failed", "internal_error", printable(redacted(f"{type(error).__name__}: {error}")))
