"""A run's tasks as Arrow columns, since a million `Task` objects would fill the launcher's memory."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, overload

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from formats.audio.excerpt import Excerpt
from formats.batching import batched
from formats.performance import Array
from pipelines.history.row_table import packed, row_dicts, unpacked
from pipelines.index.joins import first_per_group, is_true
from transforms.work.task import Task

_TEXTS = ("id", "key", "identity", "place", "source", "kept_name", "earlier_reason")
_SCHEMA = pa.schema(
    [
        *((name, pa.string()) for name in _TEXTS),
        ("location", pa.binary()),
        *((name, pa.float64()) for name in ("start_s", "end_s", "stated_length_s")),
        ("track", pa.int64()),
        ("is_redo", pa.bool_()),
    ]
)


class TaskList(Sequence[Task]):
    """The tasks in the order to work in. Each is built when it is asked for."""

    def __init__(self, tasks: Iterable[Task]) -> None:
        table = pa.Table.from_batches(
            (pa.RecordBatch.from_pylist(list(map(_cells, batch)), _SCHEMA) for batch in batched(tasks)), _SCHEMA
        )
        is_remote = pc.match_substring_regex(table["location"], "^(https?|gs|s3)://")
        firsts = first_per_group(pc.if_else(is_remote, table["location"], None))
        self._table = table.append_column("sharers", pa.array(np.bincount(firsts, minlength=len(table))[firsts]))

    def __len__(self) -> int:
        return len(self._table)

    def __iter__(self) -> Iterator[Task]:
        return map(_task, row_dicts(self._table))

    @overload
    def __getitem__(self, index: int) -> Task: ...

    @overload
    def __getitem__(self, index: slice) -> list[Task]: ...

    def __getitem__(self, index: int | slice) -> Task | list[Task]:
        if isinstance(index, slice):
            return [self[number] for number in range(len(self))[index]]
        return _task(self._table.slice(range(len(self))[index], 1).to_pylist()[0])

    def redone_ids(self) -> list[str]:
        """Return the ids of the tasks that replace a record."""
        ids: list[str] = self._table["id"].filter(is_true(self._table["is_redo"])).to_pylist()
        return ids


class TasksByRow(Mapping[int, Task]):
    """A `TaskList` by the number of each task's manifest row."""

    def __init__(self, rows: Array, tasks: TaskList) -> None:
        self._rows, self._tasks = rows, tasks
        self._numbers = np.full(rows.max(initial=-1) + 1, -1)
        self._numbers[rows] = np.arange(len(rows))

    def __len__(self) -> int:
        return len(self._rows)

    def __iter__(self) -> Iterator[int]:
        return map(int, self._rows)

    def __contains__(self, row: object) -> bool:
        return isinstance(row, int | np.integer) and bool(0 <= row < len(self._numbers) and self._numbers[row] >= 0)

    def __getitem__(self, row: int) -> Task:
        if row not in self:
            raise KeyError(row)
        return self._tasks[int(self._numbers[row])]

    def values(self) -> TaskList:  # type: ignore[override]
        """Return the tasks in the order to work in."""
        return self._tasks


def _cells(task: Task) -> dict[str, Any]:
    return vars(task) | task.excerpt._asdict() | {"location": packed(task.location)}


def _task(cells: dict[str, Any]) -> Task:
    cells["excerpt"] = Excerpt(cells.pop("start_s"), cells.pop("end_s"))
    cells["location"] = unpacked(cells["location"])
    return Task(**cells)
