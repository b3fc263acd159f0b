"""Choose rows of the metadata by a condition in SQL."""

import numpy as np
import pyarrow as pa

from formats.errors import UsageError
from formats.performance import Array


def select(metadata: pa.Table, condition: str, only_finished: bool = True) -> pa.Table:
    """The rows of `metadata` for which the DuckDB `condition` holds, in their order. See `selected_rows`."""
    return metadata.take(selected_rows(metadata, condition, only_finished))


def selected_rows(metadata: pa.Table, condition: str, only_finished: bool = True) -> Array:
    """The ascending numbers of the rows for which the DuckDB `condition` holds. It is evaluated once.

    With `only_finished`, only rows whose status is `done` can be chosen, whatever the condition says. The condition
    cannot read files. Raises UsageError if it is not valid SQL for this table.
    """
    import duckdb

    numbered = metadata.append_column("__row", pa.array(np.arange(len(metadata))))
    with duckdb.connect(config={"enable_external_access": False, "autoinstall_known_extensions": False}) as database:
        try:
            rows = database.from_arrow(numbered)
            if only_finished:
                rows = rows.filter("status = 'done'")
            numbers = rows.filter(condition).project("__row").fetchnumpy()["__row"]
        except duckdb.Error as error:
            if "work_group" not in metadata.column_names and ("work_group" in condition or "work_rank" in condition):
                raise UsageError(
                    "This corpus has no work groups yet. Run its transcribe command again, which adds them from the "
                    "notes and transcribes nothing."
                ) from error
            example = "estimated_f1 > 0.9 AND duplicate_of IS NULL"
            raise UsageError(f'--where is not a SQL condition on the metadata, such as "{example}". {error}') from error
    return np.sort(numbers)
