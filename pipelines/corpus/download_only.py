"""`--download_only`: fill the audio folder from this machine, since sites often block a data centre's address."""

import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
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
from transforms.storage.buckets import CloudFlags
from transforms.work.activity import Stopwatch
from transforms.work.options import FetchOptions
from transforms.work.task import DONE, Task, failure


def fill_audio_dir(make_plan: Callable[[], Plan], options: FetchOptions, cloud_flags: CloudFlags) -> int:
    if not options.audio_dir:
        raise UsageError("--download_only needs --audio_dir, the folder to fill.")
    wanted = [task for task in make_plan().tasks.values() if task.kept_name]
    tasks = list({task.kept_name: replace(task, sharers=1) for task in wanted if is_web(task.location)}.values())
    fetcher = Fetcher(options, cloud_flags)
    remove_leftovers(tempfile.gettempdir())
    remove_leftovers(options.audio_dir)

    def fetch(task: Task) -> Verdict:
        try:
            with fetcher.local_copy(task, Stopwatch(options.time_limit_s)):
                return DONE
        except Exception as error:  # One bad recording never stops a run.
            return failure(error)

    pool = ThreadPoolExecutor(options.fetch_threads)
    try:
        verdicts = list(tqdm(pool.map(fetch, tasks), "Downloading", len(tasks), unit="recording", disable=not tasks))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    failures = [
        (task.id, verdict.reason, verdict.detail)
        for task, verdict in zip(tasks, verdicts, strict=True)
        if verdict != DONE
    ]
    kept = sum(not is_web(task.location) for task in wanted)
    print(
        f"Audio in {options.audio_dir}: {len(tasks) - len(failures):,} downloaded, {kept:,} already there, "
        f"{len(failures):,} failed"
    )
    print_failures(failures)
    return FINISHED_WITH_FAILURES if failures else FINISHED
