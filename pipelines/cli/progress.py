"""The progress bar. Stages in this process report to it; other runners are followed through their records."""

import contextlib
import sys
import threading
import time
from collections.abc import Sequence
from typing import Self

from tqdm import tqdm

from formats.audio.excerpt import WHOLE
from formats.corpus.records import Record
from formats.errors import UsageError
from formats.manifest.sources import is_local
from formats.table.cells import clock
from pipelines.cli.early_warning import EarlyWarning
from transforms.fetch.fetcher import input_state
from transforms.storage.record_store import RecordStore, Snapshot
from transforms.work import activity
from transforms.work.task import Task

_LOG_INTERVAL_S = 10
_RECORDS_PER_REQUEST = 1000
_SECONDS_PER_REQUEST = 2


class Progress(activity.Listener):
    def __init__(
        self,
        tasks: Sequence[Task],
        polled: RecordStore | None,
        snapshot: Snapshot,
        is_shown: bool = True,
        record_count: int = 0,
    ) -> None:
        # Durations are unknown until decoding, so file sizes stand in for them in the time left.
        sizes = [
            input_state(task.location).get("size") if is_local(task.location) and task.excerpt == WHOLE else None
            for task in tasks
        ]
        known = [size for size in sizes if size]
        usual = sum(known) // len(known) if known else 1
        self._weights = {task.id: size or usual for task, size in zip(tasks, sizes, strict=True)}
        self._shares: dict[str, tuple[float, float]] = {}
        self._count, self._failed, self._audio_s = len(tasks), 0, 0.0
        self._early = EarlyWarning()
        self._lock, self._over = threading.Lock(), threading.Event()
        self._poller = (
            threading.Thread(target=self._poll, args=(polled, snapshot, record_count), daemon=True)
            if polled and is_shown
            else None
        )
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
        with self._lock:
            if recording_id in self._weights:
                heard_s = min(duration_s, self._shares.get(recording_id, (0, 0))[0] + seconds)
                self._advance(recording_id, heard_s, int(self._weights[recording_id] * heard_s / duration_s))

    def finished(self, record: Record) -> None:
        with self._lock:
            if record.id in self._weights:
                self._early.note(record)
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

    def _poll(self, store: RecordStore, snapshot: Snapshot, record_count: int) -> None:
        """A bucket charges for each page of a listing, so a long one is repeated less often."""
        requests = record_count // _RECORDS_PER_REQUEST + 1
        least_s = _SECONDS_PER_REQUEST * requests if store.folder.is_remote else 0.5
        interval_s, is_over = least_s, False
        while not is_over:
            is_over, started = self._over.wait(interval_s), time.monotonic()
            if is_over and requests > 1:
                return
            with contextlib.suppress(UsageError):
                for path, state in store.folder.files(store.under):
                    name = path.removeprefix(f"{store.under}/").removesuffix(".json")
                    is_new = name in self._weights and snapshot.files.get(path) != state
                    if is_new and (record := Record.from_bytes(store.folder.read_if_there(path) or b"")):
                        self.finished(record)
            interval_s = max(least_s, 10 * (time.monotonic() - started))
