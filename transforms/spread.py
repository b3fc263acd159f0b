"""The first stage: hand the planned tasks to the runner's workers."""

import gzip
import json
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import apache_beam as beam

from formats.audio.excerpt import Excerpt
from transforms.storage.folder import Folder
from transforms.work.task import Task

_TASKS_PER_SHARD = 2000


def stage_tasks(tasks: Sequence[Task], folder: Folder) -> list[str]:
    run = uuid.uuid4().hex
    names = []
    for start in range(0, len(tasks), _TASKS_PER_SHARD):
        names.append(f"tasks-{run}/{start:09d}.json.gz")
        shard = [vars(task) for task in tasks[start : start + _TASKS_PER_SHARD]]
        folder.write(names[-1], gzip.compress(json.dumps(shard).encode()))
    return names


def read_staged(name: str, folder: Folder) -> Iterator[Task]:
    for values in json.loads(gzip.decompress(folder.read(name))):
        yield Task(**values | {"excerpt": Excerpt(*values["excerpt"])})


@dataclass(eq=False)
class SpreadTasks(beam.PTransform):
    """With `staging`, tasks go through files there, since Dataflow limits a job's graph to 10 MB."""

    tasks: Sequence[Task]
    staging: Folder | None = None
    reshuffle: bool = True
    staged: Sequence[str] = ()

    def expand(self, pipeline: Any) -> Any:
        # Beam pickles a composite's attributes into the graph.
        tasks, self.tasks = self.tasks, ()
        if not self.staging:
            return pipeline | "Tasks" >> beam.Create(tasks, reshuffle=self.reshuffle)
        self.staged = stage_tasks(tasks, self.staging)
        return (
            pipeline
            | "Shards" >> beam.Create(self.staged)
            | "Read" >> beam.FlatMap(read_staged, self.staging)
            | "Spread" >> beam.Reshuffle()
        )
