"""The README of an exported subset."""

import re
from collections import Counter

import numpy as np
import pyarrow as pa

from formats.corpus.info import CorpusInfo
from formats.pages.rendering import render


def dataset_card(subset: pa.Table, source_rows: int, info: CorpusInfo, condition: str) -> str:
    rows = subset.select(["duration_s", "note_count", "estimated_f1", "split", "flags"]).to_pylist()
    estimates = [row["estimated_f1"] for row in rows if row["estimated_f1"] is not None]
    return render(
        "dataset_card.md",
        info=info,
        model=_as_code(info.model.rpartition("/")[2]),
        condition=_as_code(condition),
        pieces=len(rows),
        source_rows=source_rows,
        seconds=sum(row["duration_s"] for row in rows),
        note_count=sum(row["note_count"] for row in rows),
        median_f1=float(np.median(estimates)) if estimates else None,
        splits=[(_as_code(name), count) for name, count in Counter(row["split"] for row in rows).most_common()],
        flags=Counter(flag for row in rows for flag in row["flags"]).most_common(),
    )


def _as_code(text: str) -> str:
    """A Markdown code span that the text cannot close."""
    fence = "`" * (1 + max(map(len, re.findall("`+", text)), default=0))
    return f"{fence} {' '.join(text.split())} {fence}"
