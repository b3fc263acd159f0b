"""Released helpers for columns, whose work `pipelines.index.joins` and `pipelines.tables.collect` now do."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from formats.corpus.metadata import SCHEMA, with_user_columns
from formats.performance import Array
from formats.table.reading import Table
from pipelines.corpus.naming import each_of
from pipelines.index.joins import Column, first_per_group, positions


def numbers_of(digests: Column) -> Array:
    """Return the first 64 bits of each hexadecimal digest."""
    return np.fromiter((int(digest[:16], 16) for digest in each_of(digests)), np.uint64, len(digests))


def places_in(wanted: Array, known: Array) -> Array:
    """`joins.positions` for NumPy arrays."""
    return positions(pa.array(wanted), pa.array(known))


def firsts_of(groups: Array, *worse: Array) -> Array:
    """`joins.first_per_group` for NumPy arrays."""
    return first_per_group(pa.array(groups), *worse)


def metadata_table(rows: Sequence[Mapping[str, Any]], manifest: Table) -> pa.Table:
    """Return rows of the metadata's schema as a table, with the manifest's columns after them."""
    return with_user_columns(pa.Table.from_pylist(rows, SCHEMA), manifest.data)
