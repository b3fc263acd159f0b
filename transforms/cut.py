"""Find the stretches of solo piano in each recording. The next is fetched while one is listened to."""

from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.windowed_value import WindowedValue

from formats.audio.waveform import SAMPLE_RATE
from transforms.fetch.fetcher import Fetcher
from transforms.finished import FinishedWork
from transforms.prepare import Preparer
from transforms.storage.buckets import CloudFlags
from transforms.work import activity
from transforms.work.dask_cores import claim_cores
from transforms.work.options import FetchOptions
from transforms.work.task import Outcome, Task


def cut_recording(task: Task, prepare: Preparer, silence_s: float) -> Outcome:
    """Its `stretches` count from the start of the recording, not of its excerpt."""
    from model.quality.piano_stretches import piano_stretches

    prepared, start_s = prepare(task), task.excerpt.start_s
    if (waveform := prepared.waveform) is None:
        return prepared.outcome

    def on_progress(seconds: float) -> None:
        activity.announce(lambda listener: listener.heard(task.id, seconds, waveform.duration_s))

    found = piano_stretches(
        waveform, silence_s, [(time - start_s, title) for time, title in prepared.chapters], on_progress
    )
    waveform.close()
    stretches = [vars(replace(each, start_s=start_s + each.start_s, end_s=start_s + each.end_s)) for each in found]
    return replace(prepared.outcome, measures=prepared.outcome.measures | {"stretches": stretches})


@dataclass(eq=False)
class _Cut(beam.DoFn):
    options: FetchOptions
    flags: CloudFlags
    silence_s: float
    finished: FinishedWork

    def setup(self) -> None:
        claim_cores()
        self._prepare = Preparer(Fetcher(self.options, self.flags), self.options, SAMPLE_RATE, measures_audio=False)

    def start_bundle(self) -> None:
        self._threads = ThreadPoolExecutor(self.options.fetch_threads, "fetch")
        self._running: deque[Future[Outcome]] = deque()

    def process(self, task: Task) -> Iterator[Outcome]:
        if not self.finished.holds(task):
            self._running.append(self._threads.submit(cut_recording, task, self._prepare, self.silence_s))
        while self._running and (self._running[0].done() or len(self._running) >= self.options.fetch_threads):
            yield self._running.popleft().result()

    def finish_bundle(self) -> Iterator[WindowedValue]:
        while self._running:
            yield GlobalWindows.windowed_value(self._running.popleft().result())
        self._threads.shutdown()
        self._prepare.fetcher.close()


@dataclass(eq=False)
class CutRecordings(beam.PTransform):
    options: FetchOptions
    flags: CloudFlags
    silence_s: float
    finished: FinishedWork

    def expand(self, tasks: Any) -> Any:
        return tasks | "Listen" >> beam.ParDo(_Cut(self.options, self.flags, self.silence_s, self.finished))
