"""The progress bar. Stages in this process report to it; other runners are followed through their records."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from typing import Self

from tqdm import tqdm

from formats.audio.excerpt import WHOLE
from formats.corpus.records import Record
from formats.errors import UsageError
from formats.manifest.sources import is_local
from formats.table.cells import clock
from pipelines.cli.early_warning import EarlyWarning
from transforms.fetch.fetcher import input_state
from transforms.fetch.setup_faults import SETUP_REASON, SetupFaults
from transforms.storage.buckets import FileState
from transforms.storage.record_store import RecordStore
from transforms.work import activity
from transforms.work.task import Task

_LOG_INTERVAL_S = 10
_RECORDS_PER_REQUEST = 1000
_SECONDS_PER_REQUEST = 2


class Progress(activity.Listener):
    """Shows the progress of `tasks` while it is entered.

    `polled` is the store that remote workers write to, and `record_count` the number of records already in it.
    `snapshot` is accepted for earlier callers, and not used.
    """

    def __init__(
        self,
        tasks: Sequence[Task],
        polled: RecordStore | None,
        snapshot: object = None,
        is_shown: bool = True,
        record_count: int = 0,
    ) -> None:
        self._weights, redone = _weights_and_redone(tasks)
        self._shares: dict[str, tuple[float, float]] = {}
        self._count, self._failed, self._audio_s = len(tasks), 0, 0.0
        self._early = EarlyWarning()
        self._setup_faults = SetupFaults()
        self._lock, self._over = threading.Lock(), threading.Event()
        self._poller = None
        if polled and is_shown:
            earlier = _record_states(polled, redone, record_count)
            self._poller = threading.Thread(target=self._poll, args=(polled, earlier, record_count), daemon=True)
        self._bar = tqdm(
            desc=self._description(),
            total=sum(self._weights.values()),
            bar_format="{percentage:3.0f}%|{bar:20}| {desc}, {remaining} left",
            mininterval=0.2 if sys.stderr.isatty() else _LOG_INTERVAL_S,
            miniters=0,
            smoothing=0.02,
            disable=not is_shown,
        )

    def __enter__(self) -> Self:
        activity.listeners.append(self)
        if self._poller:
            self._poller.start()
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        activity.listeners.remove(self)
        self._over.set()
        if self._poller and not error:
            self._poller.join()
        self._bar.close()
        self._early.close()

    def heard(self, recording_id: str, seconds: float, duration_s: float) -> None:
        """Advance by `seconds` of a recording that lasts `duration_s`."""
        with self._lock:
            if recording_id in self._weights:
                heard_s = min(duration_s, self._shares.get(recording_id, (0, 0))[0] + seconds)
                self._advance(recording_id, heard_s, int(self._weights[recording_id] * heard_s / duration_s))

    def finished(self, record: Record) -> None:
        """Count a recording as finished, once."""
        with self._lock:
            if record.id in self._weights:
                self._early.note(record)
                if self._poller and record.reason == SETUP_REASON:
                    # A remote worker's warnings stay in its own log.
                    self._setup_faults.show_causes_in(record.detail)
                self._failed += record.status == "failed"
                self._advance(record.id, record.measures.get("duration_s") or 0, self._weights.pop(record.id))
                del self._shares[record.id]

    def _advance(self, recording_id: str, heard_s: float, weight: float) -> None:
        before_s, before = self._shares.get(recording_id, (0, 0))
        self._shares[recording_id] = heard_s, weight
        self._audio_s += heard_s - before_s
        self._bar.set_description_str(self._description(), refresh=False)
        self._bar.update(weight - before)

    def _description(self) -> str:
        failed = f" ({self._failed:,} failed)" if self._failed else ""
        return (
            f"{self._count - len(self._weights):,}/{self._count:,} recordings{failed}, {clock(self._audio_s)} of audio"
        )

    def _poll(self, store: RecordStore, earlier: dict[str, FileState], record_count: int) -> None:
        """A bucket charges for each page of a listing, so a long one is repeated less often."""
        requests = record_count // _RECORDS_PER_REQUEST + 1
        least_s = _SECONDS_PER_REQUEST * requests if store.folder.is_remote else 0.5
        interval_s, is_over = least_s, False
        while not is_over:
            is_over, started = self._over.wait(interval_s), time.monotonic()
            if is_over and requests > 1:
                return
            with contextlib.suppress(UsageError):
                for name, path, state in _record_files(store):
                    is_new = name in self._weights and earlier.get(name) != state
                    if is_new and (record := Record.from_bytes(store.folder.read_if_there(path) or b"")):
                        self.finished(record)
            interval_s = max(least_s, 10 * (time.monotonic() - started))


def _weights_and_redone(tasks: Sequence[Task]) -> tuple[dict[str, int], set[str]]:
    """Each task's share of the bar, by id, and the ids that have a record already."""
    sizes, redone = {}, set()
    for task in tasks:
        # Durations are unknown until decoding, so file sizes stand in for them.
        is_whole_file = is_local(task.location) and task.excerpt == WHOLE
        sizes[task.id] = input_state(task.location).get("size", 0) if is_whole_file else 0
        if task.is_redo:
            redone.add(task.id)
    known = sum(size > 0 for size in sizes.values())
    mean = sum(sizes.values()) // known if known else 1
    for name, size in sizes.items():
        sizes[name] = size or mean
    return sizes, redone


def _record_files(store: RecordStore) -> Iterator[tuple[str, str, FileState]]:
    for path, state in store.folder.files(store.under):
        yield path.removeprefix(f"{store.under}/").removesuffix(".json"), path, state


def _record_states(store: RecordStore, ids: set[str], record_count: int) -> dict[str, FileState]:
    """The state of each record before the job, by id, through whichever takes fewer requests."""
    if len(ids) > record_count // _RECORDS_PER_REQUEST:
        return {name: state for name, _, state in _record_files(store) if name in ids}
    states = {}
    for name in ids:
        with contextlib.suppress(FileNotFoundError):
            states[name] = store.folder.state(f"{store.under}/{name}.json")
    return states
