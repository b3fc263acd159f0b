"""What a transcription run prints."""

import re
import sys
from collections import Counter, defaultdict
from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from formats.corpus.info import CorpusInfo
from formats.corpus.records import PERMANENT_REASONS
from formats.manifest.sources import is_web
from formats.pages.corpus_report import REPORT
from formats.table.cells import clock
from pipelines.cli.command_line import FINISHED, FINISHED_WITH_FAILURES
from pipelines.corpus.naming import each_of
from pipelines.corpus.plan import STATES, Plan
from transforms.fetch.ytdlp_errors import UNCERTAIN_REASONS
from transforms.storage.folder import Folder

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]")


def one_line(text: str) -> str:
    """A title must not break a line of output, or steer the terminal."""
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], text)


def print_rows(plan: Plan, folder: Folder) -> int:
    """For `--plan`."""
    cells = zip(each_of(plan.table["id"]), each_of(plan.table["shown"]), plan.states, strict=True)
    sys.stdout.writelines(f"{name}\t{one_line(source)}\t{STATES[state]}\n" for name, source, state in cells)
    sys.stdout.flush()
    skipped, todo, done = np.bincount(plan.states, minlength=len(STATES))
    print(f"{len(plan):,} rows: {todo:,} todo, {done:,} done, {skipped:,} skipped", file=sys.stderr)
    for row in plan.table.select(["id", "detail"]).filter(pc.equal(plan.table["status"], "failed")).to_pylist():
        print(f"{row['id']} cannot be done: {one_line(row['detail'])}", file=sys.stderr)
    if folder.is_remote:
        print(f"--plan contacts nothing, so rows that are finished in {folder.root} show as todo.", file=sys.stderr)
    return FINISHED


class Failures:
    """A count and the first few for each reason."""

    def __init__(self, shown: int = 3) -> None:
        self.counts: Counter[str] = Counter()
        self._shown, self._lines = shown, defaultdict[str, list[str]](list)

    def add(self, name: str, reason: str, detail: str) -> None:
        self.counts[reason] += 1
        self._lines[reason] += [f"{name}: {detail}"] * (self.counts[reason] <= self._shown)

    def print(self) -> None:
        for reason, count in self.counts.most_common():
            print(f"  {count:,} failed as {reason}" + (f", the first {self._shown}" if count > self._shown else ""))
            for line in self._lines[reason]:
                print(f"    {one_line(line)}")


def print_failures(failures: Iterable[tuple[str, str, str]], shown: int = 3) -> None:
    """From (id, reason, detail)."""
    listed = Failures(shown)
    for failure in failures:
        listed.add(*failure)
    listed.print()


class RunSummary:
    """Gathered from the metadata, a piece at a time."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._failures = plan, Failures()
        self._statuses, self._flags = Counter[str](), Counter[str]()
        self._seconds, self._notes, self._new, self._new_s, self._retried = 0.0, 0, 0, 0.0, 0

    def add(self, piece: pa.Table) -> None:
        start, tasks = self._statuses.total(), self._plan.tasks
        statuses, durations = piece["status"].to_numpy(), piece["duration_s"].to_numpy()
        is_done = statuses == "done"
        is_new = is_done & (self._plan.states[start : start + len(piece)] == STATES.index("todo"))
        self._statuses.update(statuses)
        self._flags.update(pc.list_flatten(piece["flags"]).to_numpy())
        self._seconds += durations[is_done].sum()
        self._notes += int(piece["note_count"].to_numpy()[is_done].sum())
        self._new, self._new_s = self._new + int(is_new.sum()), self._new_s + durations[is_new].sum()
        failed = np.flatnonzero((statuses == "failed") & self._plan.in_range[start : start + len(piece)])
        for number, row in zip(
            failed + start, piece.select(["id", "reason", "detail"]).take(failed).to_pylist(), strict=True
        ):
            self._failures.add(*row.values())
            if task := tasks.get(int(number)):
                is_in_doubt = is_web(task.location) and row["reason"] in UNCERTAIN_REASONS - {task.earlier_reason}
                self._retried += is_in_doubt or row["reason"] not in PERMANENT_REASONS

    def print(self, folder: Folder, info: CorpusInfo, seconds: float) -> int:
        """Returns the exit status, which concerns only the rows that this run was asked for."""
        statuses = self._statuses
        print(f"Corpus in {folder.root}, made with {info.model}")
        counts = ", ".join(f"{statuses[status]:,} {status}" for status in ("done", "failed", "skipped"))
        print(f"  {statuses.total():,} rows: {counts}")
        print(f"  {clock(self._seconds)} of audio, {self._notes:,} notes")
        if self._new:
            speed = f"{self._new_s / seconds:.1f}x real time"
            print(f"  This run: {self._new:,} transcribed, {clock(self._new_s)} of audio in {clock(seconds)} ({speed})")
        else:
            print("  This run: nothing new was transcribed")
        if self._flags:
            print("  Flagged: " + ", ".join(f"{count:,} {flag}" for flag, count in self._flags.most_common()))
        self._failures.print()
        if self._retried:
            print(f"  The same command tries {self._retried:,} of those again.")
        print(f"  Report: {folder.path(REPORT)}")
        return FINISHED_WITH_FAILURES if self._failures.counts else FINISHED
