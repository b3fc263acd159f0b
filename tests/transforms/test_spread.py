import weakref
from collections.abc import Sequence

import apache_beam as beam
import pytest

from pipelines.cli.settings import TranscribeSettings
from pipelines.runners import choose_runner
from pipelines.runners.base import Work
from transforms.spread import read_staged, stage_tasks, task_batches
from transforms.storage.folder import Folder
from transforms.storage.record_store import RecordStore
from transforms.work.task import Task

SEEN = []


class LazyTasks(Sequence):
    """Counts how many of its tasks exist at once."""

    def __init__(self, count):
        self.count, self.alive, self.most_alive = count, weakref.WeakValueDictionary(), 0

    def __len__(self):
        return self.count

    def __getitem__(self, index):
        name = str(range(self.count)[index])
        task = Task(name, name, name, name, f"gs://bucket/{name}.wav")
        self.alive[id(task)] = task
        self.most_alive = max(self.most_alive, len(self.alive))
        return task


def see(task):
    SEEN.append(task.id)


@pytest.mark.parametrize("flags", [[], ["--direct_num_workers=3", "--direct_running_mode=multi_threading"]])
def test_the_local_runner_reads_each_task_once_and_holds_few(tmp_path, flags):
    SEEN.clear()
    tasks = LazyTasks(500)
    runner = choose_runner(TranscribeSettings(manifest="pieces.csv"), flags)
    runner.run(Work(tasks, lambda todo: todo | beam.Map(see), RecordStore(Folder(str(tmp_path))), None))
    assert sorted(map(int, SEEN)) == list(range(500))
    assert tasks.most_alive < 20


def test_staging_holds_few_tasks(tmp_path, monkeypatch):
    monkeypatch.setattr("transforms.spread._GROUPS_PER_SHARD", 10)
    tasks, folder = LazyTasks(95), Folder(str(tmp_path))
    names = stage_tasks(tasks, folder)
    assert tasks.most_alive < 25
    assert [task for name in names for task in read_staged(name, folder)] == list(tasks)


def test_files_come_first_and_youtube_last_and_excerpts_stay_together():
    video, page = "https://www.youtube.com/watch?v=vid0000001A", "http://127.0.0.1/a"
    places = [video, page, "/a.wav", f"{page}2", page, "/b.wav"]
    tasks = [Task(str(index), "", "", "", place, sharers=places.count(place)) for index, place in enumerate(places)]
    assert [[task.id for task in batch] for batch in task_batches(tasks, 3)] == [["2", "5", "1", "4"], ["3", "0"]]
