"""A side channel from stages to the command that runs in the same process: progress out, interrupts in."""

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass

from formats.corpus.records import Record
from formats.errors import RecordingError


class Listener:
    """Receives progress from the stages, while it is in `listeners`."""

    def heard(self, recording_id: str, seconds: float, duration_s: float) -> None:
        """The model has processed `seconds` more of a recording that lasts `duration_s`."""

    def finished(self, record: Record) -> None:
        """A record has been written."""


listeners: list[Listener] = []
stopping = threading.Event()


def announce(tell: Callable[[Listener], None]) -> None:
    """Call `tell` with each listener."""
    for listener in listeners:
        tell(listener)


def _raise_if_stopping() -> None:
    if stopping.is_set():
        raise KeyboardInterrupt


@dataclass
class Stopwatch:
    """One recording's time limit. Waiting for a site, or for its turn in the model, does not count."""

    limit_s: float

    def __post_init__(self) -> None:
        self._started = time.monotonic()

    @property
    def spent_s(self) -> float:
        """The seconds since the start, less the pauses."""
        return time.monotonic() - self._started

    def check(self, spent_s: float | None = None) -> None:
        """Raise `RecordingError` if `spent_s` is over the limit, or `KeyboardInterrupt` if the run is stopping."""
        _raise_if_stopping()
        if (self.spent_s if spent_s is None else spent_s) > self.limit_s:
            raise RecordingError("time_limit", f"took more than {self.limit_s:g} s; raise --time_limit_s")

    def pause(self, seconds: float) -> None:
        """Sleep without counting the time. An interrupt ends the sleep."""
        stopping.wait(max(seconds, 0))
        _raise_if_stopping()
        self._started += max(seconds, 0)
