"""Keep a recording that kills its process, by a decoder's abort or the OOM killer, from failing every job.

A marker counts the attempts at a recording that ended without a record. That alone proves nothing, since the worker
may have been preempted. So the rest of the bundle then runs in a child process, and a recording is `crashed` only if
it kills a child while it is alone there, the parent lives on, and a test signal does not kill the next child.
"""

import copy
import signal
import uuid
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.windowed_value import WindowedValue

from formats.atomic import scratch_folder
from formats.audio.waveform import SAMPLE_RATE
from formats.audio.writer import write_audio
from formats.corpus.records import Verdict
from formats.errors import ModelFault
from model.inference.probe import probe_sound
from transforms.child_stage import ChildDied, ChildStage
from transforms.finished import CRASHED, FinishedWork
from transforms.storage.buckets import CloudFlags
from transforms.storage.inputs import source_state
from transforms.work.task import Outcome, Task

# The test signal is short, so it cannot show that a machine has too little memory for any real recording.
_MOST_KILLS_IN_A_ROW = 10
_KILLED = -getattr(signal, "SIGKILL", 9)


def with_crash_guard(stage: Any, finished: FinishedWork | None) -> Any:
    """Wrap a DoFn from `Task` to `Outcome`. Without `finished` there is nowhere to keep markers, so it is unchanged."""
    return _CrashGuard(stage, finished) if finished else stage


class _CrashGuard(beam.DoFn):
    def __init__(self, stage: Any, finished: FinishedWork) -> None:
        self._template, self._finished = stage, finished

    def setup(self) -> None:
        self._stage = copy.copy(self._template)
        self._stage.setup()

    def start_bundle(self) -> None:
        self._stage.start_bundle()
        self._supervisor: _Supervisor | None = None

    def process(self, task: Task) -> Iterator[Outcome]:
        if not self._supervisor and self._is_suspect(task):
            yield from (windowed.value for windowed in self._stage.finish_bundle())
            self._supervisor = _Supervisor(self._template, self._finished.store.folder.flags)
        yield from self._supervisor.process(task) if self._supervisor else self._stage.process(task)

    def finish_bundle(self) -> Iterator[WindowedValue]:
        if self._supervisor:
            yield from map(GlobalWindows.windowed_value, self._supervisor.finish())
        else:
            yield from self._stage.finish_bundle()

    def teardown(self) -> None:
        self._stage.teardown()

    def _is_suspect(self, task: Task) -> bool:
        deaths = self._finished.store.mark_started(task.id)
        return deaths >= self._finished.deaths_before_isolation or self._finished.has_crashed_before(task)


class _Supervisor:
    """Runs tasks in a child process, several at once. When the child dies, it retries each of them alone."""

    def __init__(self, stage: Any, flags: CloudFlags) -> None:
        self._child, self._flags = ChildStage(stage), flags
        self._killed_in_a_row: set[str] = set()

    def process(self, task: Task) -> Iterator[Outcome]:
        return self._recovering(self._child.process(task))

    def finish(self) -> Iterator[Outcome]:
        yield from self._recovering(self._child.flush())
        self._child.close()

    def _recovering(self, outcomes: Iterator[Outcome]) -> Iterator[Outcome]:
        try:
            for outcome in outcomes:
                self._killed_in_a_row.clear()
                yield outcome
        except ChildDied as death:
            for task in death.unfinished:
                yield from self._alone(task)

    def _alone(self, task: Task) -> list[Outcome]:
        try:
            outcomes = self._run(task)
        except ChildDied as death:
            self._check_machine(task, death)
            advice = ", probably for lack of memory" if death.status == _KILLED else ""
            verdict = Verdict("failed", CRASHED, f"it kills the process that handles it ({death}{advice})")
            return [Outcome(task, verdict, input=source_state(task.location, self._flags))]
        self._killed_in_a_row.clear()
        return outcomes

    def _run(self, task: Task) -> list[Outcome]:
        return [*self._child.process(task), *self._child.flush()]

    def _check_machine(self, task: Task, death: ChildDied) -> None:
        """Raise `ModelFault` if the machine, and not the task, is the likely cause of a death."""
        if death.status == _KILLED:
            self._killed_in_a_row.add(task.location)
        if len(self._killed_in_a_row) >= _MOST_KILLS_IN_A_ROW:
            raise ModelFault(
                f"{_MOST_KILLS_IN_A_ROW} recordings in a row have killed their process ({death}), so this machine "
                "probably has too little memory. Run `piano-corpus check`, and then add --retry_failed."
            ) from None
        with scratch_folder() as scratch:
            name = uuid.uuid4().hex
            path = scratch / f"{name}.wav"
            write_audio(path, probe_sound(SAMPLE_RATE).read())
            try:
                self._run(Task(name, name, name, str(path), str(path)))
            except ChildDied as again:
                raise ModelFault(
                    f"Even a test signal kills its process ({again}), so this machine is at fault, and not "
                    f"{task.id}. Run `piano-corpus check`."
                ) from None
