"""The first stage: hand the planned tasks to the runner's workers."""

import gzip
import json
import uuid
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import apache_beam as beam

from formats.audio.excerpt import Excerpt
from transforms.storage.folder import Folder
from transforms.work.task import Task

_GROUPS_PER_SHARD = 2000


def by_download(tasks: Sequence[Task]) -> list[list[Task]]:
    """Excerpts of one remote recording stay together, so that one worker fetches it once."""
    groups: dict[object, list[Task]] = defaultdict(list)
    for index, task in enumerate(tasks):
        groups[task.location if task.sharers > 1 else index].append(task)
    return list(groups.values())


def stage_tasks(tasks: Sequence[Task], folder: Folder) -> list[str]:
    run, groups = uuid.uuid4().hex, by_download(tasks)
    names = []
    for start in range(0, len(groups), _GROUPS_PER_SHARD):
        names.append(f"tasks-{run}/{start:09d}.json.gz")
        shard = [vars(task) for group in groups[start : start + _GROUPS_PER_SHARD] for task in group]
        folder.write(names[-1], gzip.compress(json.dumps(shard).encode()))
    return names


def read_staged(name: str, folder: Folder) -> Iterator[Task]:
    for values in json.loads(gzip.decompress(folder.read(name))):
        yield Task(**values | {"excerpt": Excerpt(*values["excerpt"])})


def _read_groups(name: str, folder: Folder) -> list[list[Task]]:
    return by_download(list(read_staged(name, folder)))


@dataclass(eq=False)
class SpreadTasks(beam.PTransform):
    """With `staging`, tasks go through files there, since Dataflow limits a job's graph to 10 MB."""

    tasks: Sequence[Task]
    staging: Folder | None = None
    reshuffle: bool = True
    staged: Sequence[str] = ()
    """The files, which are written here unless they are given."""

    def expand(self, pipeline: Any) -> Any:
        # Beam pickles a composite's attributes into the graph.
        tasks, self.tasks = self.tasks, ()
        if not self.staging:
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
