"""`--download_only`: fill the audio folder from this machine, since sites often block a data centre's address."""

import contextlib
import itertools
import json
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from dataclasses import replace

from tqdm import tqdm

from formats.atomic import remove_leftovers
from formats.corpus.records import Verdict
from formats.errors import UsageError
from formats.manifest.sources import is_web
from pipelines.cli.command_line import FINISHED, FINISHED_WITH_FAILURES
from pipelines.corpus.plan import Plan
from pipelines.corpus.summary import print_failures
from transforms.fetch.fetcher import Fetcher
from transforms.fetch.site_gate import NOT_TRIED_REASON, blocking_risk
from transforms.fetch.site_requests import UnavailableError
from transforms.fetch.ytdlp_errors import CONTENT_REASONS
from transforms.storage.buckets import CloudFlags
from transforms.storage.folder import Folder
from transforms.work.activity import Stopwatch
from transforms.work.options import FetchOptions
from transforms.work.task import DONE, Task, failure

_FAILURES_FILE = "download_failures.json"
_SAVE_INTERVAL_S = 30


class _FailureLog:
    """The downloads that failed in earlier runs, by kept name. It is stored in the audio folder."""

    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._earlier = self._read()
        self._changes: dict[str, tuple[str, int] | None] = {}
        self._saved_at = time.monotonic()

    def reason(self, task: Task) -> str:
        return self._earlier.get(task.kept_name, ("", 0))[0]

    def attempts(self, task: Task) -> int:
        return self._earlier.get(task.kept_name, ("", 0))[1]

    def note(self, task: Task, reason: str) -> None:
        """Record an attempt; `reason` is empty for a success. Only failures that the site answered with are kept."""
        if not reason or reason in CONTENT_REASONS:
            if task.kept_name in self._earlier:
                self._changes[task.kept_name] = None
        elif reason != NOT_TRIED_REASON:
            self._changes[task.kept_name] = reason, self.attempts(task) + 1
        if time.monotonic() - self._saved_at > _SAVE_INTERVAL_S:
            self.save()

    def save(self) -> None:
        if self._changes:
            # Read again, since a run on other rows may share the folder.
            entries = {name: entry for name, entry in (self._read() | self._changes).items() if entry}
            if entries:
                self._folder.write(_FAILURES_FILE, json.dumps(entries).encode())
            else:
                self._folder.delete(_FAILURES_FILE)
        self._changes = {}
        self._saved_at = time.monotonic()

    def _read(self) -> dict[str, tuple[str, int]]:
        with contextlib.suppress(ValueError, TypeError, AttributeError):
            entries = json.loads(self._folder.read_if_there(_FAILURES_FILE) or b"{}")
            return {name: (str(reason), int(attempts)) for name, (reason, attempts) in entries.items()}
        return {}


def fill_audio_dir(make_plan: Callable[[], Plan], options: FetchOptions, cloud_flags: CloudFlags) -> int:
    """Download the plan's web recordings that `options.audio_dir` lacks, and return the exit status."""
    if not options.audio_dir:
        raise UsageError("--download_only needs --audio_dir, the folder to fill.")
    log = _FailureLog(Folder.at(options.audio_dir, cloud_flags))
    tasks, kept_count = _downloads(make_plan().tasks.values(), log)
    fetcher = Fetcher(options, cloud_flags)
    remove_leftovers(tempfile.gettempdir())
    remove_leftovers(options.audio_dir)

    failures = []
    results = _fetch_all(tasks, fetcher, options)
    try:
        for task, error in tqdm(results, "Downloading", len(tasks), unit="recording", disable=not tasks):
            verdict: Verdict = failure(error) if error else DONE
            # A streak that looked like a block may be a dead channel, which must not stop the next run too.
            log.note(task, "unavailable" if isinstance(error, UnavailableError) else verdict.reason)
            if error:
                failures.append((task.id, verdict.reason, verdict.detail))
    finally:
        log.save()
    print(
        f"Audio in {options.audio_dir}: {len(tasks) - len(failures):,} downloaded, {kept_count:,} already there, "
        f"{len(failures):,} failed"
    )
    print_failures(failures)
    return FINISHED_WITH_FAILURES if failures else FINISHED


def _downloads(planned: Iterable[Task], log: _FailureLog) -> tuple[list[Task], int]:
    """One task for each missing download, with earlier failures last, and the number of rows that need none."""
    missing: dict[str, Task] = {}
    kept_count = passed_over = 0
    for task in planned:
        if task.kept_name and is_web(task.location):
            missing[task.kept_name] = replace(task, sharers=1, earlier_reason=log.reason(task))
        elif task.kept_name:
            kept_count += 1
            passed_over = len(missing)
    # Rows above the last download have probably failed, even if a killed run or an older version left no log.
    suspects = set(itertools.islice(missing, passed_over))
    tasks = sorted(
        missing.values(),
        key=lambda task: (log.attempts(task), task.kept_name in suspects, blocking_risk(task.location)),
    )
    return tasks, kept_count


def _fetch_all(tasks: list[Task], fetcher: Fetcher, options: FetchOptions) -> Iterator[tuple[Task, Exception | None]]:
    """Yield each task with its error, if any, as it ends."""

    def fetch(task: Task) -> tuple[Task, Exception | None]:
        try:
            with fetcher.local_copy(task, Stopwatch(options.time_limit_s)):
                return task, None
        except Exception as error:  # One bad recording never stops a run.
            return task, error

    pool = ThreadPoolExecutor(options.fetch_threads)
    waiting = iter(tasks)
    running: set[Future[tuple[Task, Exception | None]]] = set()
    try:
        while True:
            running |= {
                pool.submit(fetch, task) for task in itertools.islice(waiting, options.fetch_threads - len(running))
            }
            if not running:
                return
            done, running = wait(running, return_when=FIRST_COMPLETED)
            yield from (future.result() for future in done)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
