"""The README of an exported subset."""

import re
from collections import Counter
from collections.abc import Collection, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from formats.corpus.info import CorpusInfo
from formats.pages.rendering import render

CARD_COLUMNS = ["id", "duration_s", "note_count", "estimated_f1", "split", "flags"]


def dataset_card(
    subset: pa.Table,
    source_rows: int,
    info: CorpusInfo,
    condition: str,
    sharded_splits: Sequence[str] = (),
    splits_with_pedal: Collection[str] = (),
) -> str:
    estimates = subset["estimated_f1"].drop_null().to_numpy()
    return render(
        "dataset_card.md",
        info=info,
        model=_as_code(info.model.rpartition("/")[2]),
        condition=_as_code(condition),
        pieces=len(subset),
        source_rows=source_rows,
        seconds=pc.sum(subset["duration_s"]).as_py() or 0,
        note_count=pc.sum(subset["note_count"]).as_py() or 0,
        median_f1=float(np.median(estimates)) if len(estimates) else None,
        splits=[(_as_code(name), count) for name, count in _counted(subset["split"])],
        flags=_counted(pc.list_flatten(subset["flags"])),
        shards={
            "notes": sharded_splits,
            "pedals": [name for name in sharded_splits if name in splits_with_pedal],
        },
    )


def _counted(column: pa.ChunkedArray) -> list[tuple[str, int]]:
    return Counter({each["values"]: each["counts"] for each in pc.value_counts(column).to_pylist()}).most_common()


def _as_code(text: str) -> str:
    """A Markdown code span that the text cannot close."""
    fence = "`" * (1 + max(map(len, re.findall("`+", text)), default=0))
    return f"{fence} {' '.join(text.split())} {fence}"
