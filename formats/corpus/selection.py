"""Choose rows of the metadata by a condition in SQL."""

import pyarrow as pa

from formats.errors import UsageError


def select(metadata: pa.Table, condition: str) -> pa.Table:
    """The finished rows for which a SQL condition holds. It can read nothing but the table."""
    import duckdb

    numbered = metadata.append_column("__row", pa.array(range(len(metadata)), pa.int64()))
    with duckdb.connect(config={"enable_external_access": False, "autoinstall_known_extensions": False}) as database:
        try:
            rows = database.from_arrow(numbered).filter("status = 'done'").filter(condition).project("__row").fetchall()
        except duckdb.Error as error:
            example = "estimated_f1 > 0.9 AND duplicate_of IS NULL"
            raise UsageError(f'--where is not a SQL condition on the metadata, such as "{example}". {error}') from error
    return metadata.take(pa.array(sorted(row for (row,) in rows), pa.int64()))
