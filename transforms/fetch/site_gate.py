"""Pace the downloads from one site, and back away when it refuses them all."""

import logging
import threading
import time
import urllib.parse
import uuid

from formats.errors import RecordingError
from transforms.work.activity import Stopwatch
from transforms.work.options import FetchOptions

logger = logging.getLogger(__name__)

_YOUTUBE_INTERVAL_S = 5
_SLOW_DOWN_AFTER = 3
_GIVE_UP_AFTER = 12
# A dead video here and there is usual. This many in a row is how some blocks look.
_UNAVAILABLE_IN_A_ROW = 5
_FIRST_PAUSE_IN_BACKOFFS = 15
_MOST_DOUBLINGS = 6


class SiteGate:
    """Shared by the threads of a process."""

    def __init__(self, site: str, options: FetchOptions) -> None:
        self._site, self._backoff_s = site, options.backoff_s
        usual_s = _YOUTUBE_INTERVAL_S if site.endswith("youtube.com") else 0
        self._interval_s = usual_s if options.download_interval_s is None else options.download_interval_s
        self._lock = threading.Lock()
        self._opens_at = 0.0
        self._refusals = 0
        self._streak, self._streak_length = uuid.uuid4().hex, 0

    def enter(self, stopwatch: Stopwatch) -> None:
        """Wait for a turn. Once a site has been given up, turns come rarely and no one waits for them."""
        while True:
            with self._lock:
                wait_s = self._opens_at - time.monotonic()
                if wait_s <= 0:
                    self._opens_at = time.monotonic() + max(self._interval_s, self._pause_s())
                    return
                if self._refusals >= _GIVE_UP_AFTER:
                    raise RecordingError(
                        "site_refusing", f"not tried, because {self._site} refused the last {self._refusals} recordings"
                    )
            stopwatch.pause(min(wait_s, 1))

    def report_unavailable(self) -> tuple[str, bool]:
        """Returns a name for the run of such answers that this is in, and whether that run looks like a block."""
        with self._lock:
            self._streak_length += 1
            streak, is_block = self._streak, self._streak_length >= _UNAVAILABLE_IN_A_ROW
            if is_block:
                self._refusals = max(self._refusals, _SLOW_DOWN_AFTER - 1)
        if is_block:
            self.report(was_refused=True)
        return streak, is_block

    def report(self, was_refused: bool) -> None:
        """For a refusal or a success. Any other failure says nothing of whether the site has relented."""
        with self._lock:
            if not was_refused:
                self._streak, self._streak_length = uuid.uuid4().hex, 0
            if not was_refused and self._pause_s():
                self._opens_at = time.monotonic() + self._interval_s
            self._refusals = self._refusals + 1 if was_refused else 0
            if self._refusals < _SLOW_DOWN_AFTER:
                return
            self._opens_at = time.monotonic() + self._pause_s()
            plan = (
                "Leaving its recordings for the next run"
                if self._refusals >= _GIVE_UP_AFTER
                else f"Slowing down: pausing {self._pause_s():.0f} s"
            )
            logger.warning(
                "%s has refused %d recordings in a row. %s. --cookies, "
                "--proxy or a longer --download_interval_s may help.",
                self._site,
                self._refusals,
                plan,
            )

    def _pause_s(self) -> float:
        doublings = min(self._refusals - _SLOW_DOWN_AFTER, _MOST_DOUBLINGS)
        return self._backoff_s * _FIRST_PAUSE_IN_BACKOFFS * 2.0**doublings if doublings >= 0 else 0


_gates: dict[tuple[str, FetchOptions], SiteGate] = {}


def gate_for(url: str, options: FetchOptions) -> SiteGate:
    site = urllib.parse.urlsplit(url).netloc.rpartition("@")[2].lower()
    return _gates.setdefault((site, options), SiteGate(site, options))
