"""The first stage: hand the planned tasks to the runner's workers."""

import gzip
import itertools
import json
import uuid
import weakref
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import apache_beam as beam

from formats.audio.excerpt import Excerpt
from transforms.fetch.site_gate import blocking_risk
from transforms.storage.folder import Folder
from transforms.work.task import Task

_GROUPS_PER_SHARD = 2000
# The tasks of the pipelines that run in this process, by a token that stands for them in the graph.
_local_tasks: dict[str, Sequence[Task]] = {}


def by_download(tasks: Sequence[Task]) -> list[list[Task]]:
    """Return `tasks` in groups, so that the excerpts of one remote recording go to one worker and one download."""
    return list(_download_groups(tasks))


def _in_order_of_risk(tasks: Sequence[Task]) -> Iterator[Task]:
    """Files, then sites, then YouTube, so that a blocked site delays nothing else. One pass for each that occurs."""
    risks, current = {0}, 0
    while True:
        for task in tasks:
            risks.add(risk := blocking_risk(task.location))
            if risk == current:
                yield task
        if current == max(risks):
            return
        current = min(risk for risk in risks if risk > current)


def _download_groups(tasks: Sequence[Task]) -> Iterator[list[Task]]:
    places: dict[str, list[int]] | None = None
    for task in _in_order_of_risk(tasks):
        if task.sharers <= 1:
            yield [task]
            continue
        if places is None:
            places = _places_of_shared_downloads(tasks)
        if indices := places.pop(task.location, None):
            yield [task, *(tasks[index] for index in indices[1:])]


def _places_of_shared_downloads(tasks: Sequence[Task]) -> dict[str, list[int]]:
    places = defaultdict(list)
    for index, task in enumerate(tasks):
        if task.sharers > 1:
            places[task.location].append(index)
    return places


def task_batches(tasks: Sequence[Task], size: int) -> Iterator[list[Task]]:
    """Yield `tasks` in lists of `size` downloads. The excerpts of one download are never separated."""
    groups = _download_groups(tasks)
    while batch := [task for group in itertools.islice(groups, size) for task in group]:
        yield batch


def stage_tasks(tasks: Sequence[Task], folder: Folder) -> list[str]:
    """Write `tasks` to files in `folder`, and return the files' names."""
    run, names = uuid.uuid4().hex, []
    for number, batch in enumerate(task_batches(tasks, _GROUPS_PER_SHARD)):
        names.append(f"tasks-{run}/{number * _GROUPS_PER_SHARD:09d}.json.gz")
        folder.write(names[-1], gzip.compress(json.dumps([vars(task) for task in batch]).encode()))
    return names


def read_staged(name: str, folder: Folder) -> Iterator[Task]:
    """Yield the tasks of a file that `stage_tasks` wrote."""
    for values in json.loads(gzip.decompress(folder.read(name))):
        yield Task(**values | {"excerpt": Excerpt(*values["excerpt"])})


def _read_groups(name: str, folder: Folder) -> list[list[Task]]:
    return by_download(list(read_staged(name, folder)))


def _read_local_groups(worker: int, workers: int, token: str) -> Iterator[list[Task]]:
    return itertools.islice(_download_groups(_local_tasks[token]), worker, None, workers)


@dataclass(eq=False)
class SpreadTasks(beam.PTransform):
    """Makes a collection of `tasks`. They are put in the job's graph unless `staging` or `local_workers` is given."""

    tasks: Sequence[Task]
    staging: Folder | None = None
    """A folder for files of tasks, since Dataflow limits a job's graph to 10 MB."""
    reshuffle: bool = True
    staged: Sequence[str] = ()
    """The files, which are written here unless they are given."""
    local_workers: int = 0
    """The number of workers, if they are threads of this process. They then read `tasks` as they go."""

    def expand(self, pipeline: Any) -> Any:
        """Return a `PCollection` of `Task`."""
        # Beam pickles a composite's attributes into the graph.
        tasks, self.tasks = self.tasks, ()
        if self.local_workers:
            token = uuid.uuid4().hex
            _local_tasks[token] = tasks
            weakref.finalize(pipeline.pipeline, _local_tasks.pop, token)
            groups = (
                pipeline
                | "Workers" >> beam.Create(range(self.local_workers))
                | "Tasks" >> beam.FlatMap(_read_local_groups, self.local_workers, token)
            )
        elif not self.staging:
            groups = pipeline | "Tasks" >> beam.Create(by_download(tasks), reshuffle=self.reshuffle)
        else:
            self.staged = self.staged or stage_tasks(tasks, self.staging)
            groups = (
                pipeline
                | "Shards" >> beam.Create(self.staged)
                | "Read" >> beam.FlatMap(_read_groups, self.staging)
                | "Spread" >> beam.Reshuffle()
            )
        return groups | "Each" >> beam.FlatMap()
