"""Count the test rows of a corpus whose work is also in its training split."""

from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc


class Leakage(NamedTuple):
    """Of `test_rows` finished rows in the test split, `leaking_rows` have a recording of their work in train."""

    leaking_rows: int
    test_rows: int

    def sentence(self) -> str:
        """The counts in words, for a summary, a report or a dataset card."""
        verb = "has" if 1 in (self.leaking_rows, self.test_rows) else "have"
        rows = "row" if self.test_rows == 1 else "rows"
        return f"{self.leaking_rows:,} of {self.test_rows:,} test {rows} {verb} a recording of the same work in train."


def count_leakage(metadata: pa.Table) -> Leakage | None:
    """Count the leaking rows of a whole metadata table, of which only `work_group`, `split` and `status` are read.

    If there is a `status` column, only `done` rows count. Returns None for a table from before `work_group` existed.
    """
    if "work_group" not in metadata.column_names:
        return None
    rows = metadata.select(["work_group", "split"])
    if "status" in metadata.column_names:
        rows = rows.filter(pc.equal(metadata["status"], "done"))
    groups, splits = rows["work_group"].cast(pa.string()), rows["split"].cast(pa.string())
    test_groups = groups.filter(pc.equal(splits, "test"))
    train_groups = groups.filter(pc.equal(splits, "train")).drop_null()
    leaking_groups = train_groups.filter(pc.is_in(train_groups, test_groups.combine_chunks()))
    leaking_rows = pc.sum(pc.is_in(test_groups, leaking_groups.combine_chunks())).as_py() or 0
    return Leakage(leaking_rows, len(test_groups))
