"""The README of an exported subset."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from formats.corpus.info import CorpusInfo
from formats.corpus.leakage import count_leakage
from formats.corpus.metadata import METADATA
from formats.pages.rendering import render
from formats.table.reading import column_key

CARD_COLUMNS = ["id", "duration_s", "note_count", "estimated_f1", "split", "flags"]
_LICENCE_COLUMN = re.compile(r"(?:manifest|audio|recording|source)?licen[cs]es?(?:name|type|id|url|asstated)?")
_LICENCES_LISTED = 20


def card_columns(names: Sequence[str]) -> list[str]:
    """Of the metadata's column `names`, those that `dataset_card` reads."""
    return [name for name in names if name in CARD_COLUMNS or name == "work_group" or _is_licence_column(name)]


def dataset_card(
    subset: pa.Table,
    source_rows: int,
    info: CorpusInfo,
    condition: str,
    sharded_splits: Sequence[str] = (),
    splits_with_pedal: Collection[str] = (),
    *,
    data_files: Mapping[str, Mapping[str, str]] | None = None,
    split_names: Mapping[str, str] | None = None,
    split_by: Sequence[str] | None = None,
) -> str:
    """The Markdown README, with its Hugging Face header, of an export.

    `subset` has the `card_columns` of the exported rows, which `condition` chose from `source_rows` rows.
    `sharded_splits` is empty for a flat export. `data_files` gives each config's glob for each split; without it, the
    globs follow from `sharded_splits` and `splits_with_pedal`. `split_names` maps splits to their names in the
    configs. `split_by` is the corpus's split rule, or None if it stores none.
    """
    estimates = subset["estimated_f1"].drop_null().to_numpy()
    if data_files is None:
        data_files = _default_data_files(sharded_splits, splits_with_pedal)
    names = split_names or {}
    licences = _licences(subset)
    stated = _counted(licences.drop_null())
    return render(
        "dataset_card.md",
        info=info,
        model=_as_code(info.model.rpartition("/")[2]),
        condition=None if condition == "true" else _as_code(condition),
        pieces=len(subset),
        source_rows=source_rows,
        seconds=pc.sum(subset["duration_s"]).as_py() or 0,
        note_count=pc.sum(subset["note_count"]).as_py() or 0,
        median_f1=float(np.median(estimates)) if len(estimates) else None,
        splits=[
            (_as_code(name), count, names[name] if names.get(name, name) != name else None)
            for name, count in _counted(subset["split"])
        ],
        split_rule=_split_rule(split_by),
        leakage=count_leakage(subset) if _has_work_groups(subset) else None,
        flags=_counted(pc.list_flatten(subset["flags"])),
        configs=data_files,
        is_sharded=bool(sharded_splits),
        licences=[(_as_code(name), count) for name, count in stated[:_LICENCES_LISTED]],
        other_licences=sum(count for _, count in stated[_LICENCES_LISTED:]),
        no_licence=licences.null_count,
    )


def _default_data_files(sharded_splits: Sequence[str], splits_with_pedal: Collection[str]) -> dict[str, dict[str, str]]:
    files = {"metadata": {"train": METADATA}}
    if not sharded_splits:
        return files | {kind: {"train": f"{kind}/*.parquet"} for kind in ("notes", "pedals")}
    files["notes"] = {name: f"notes/{name}-*.parquet" for name in sharded_splits}
    files["pedals"] = {name: f"pedals/{name}-*.parquet" for name in sharded_splits if name in splits_with_pedal}
    return files


def _has_work_groups(subset: pa.Table) -> bool:
    return "work_group" in subset.column_names and subset["work_group"].null_count < len(subset)


def _split_rule(split_by: Sequence[str] | None) -> str | None:
    """What the rows of one split share, in words. Empty for the rule `id`."""
    if split_by is None:
        return None
    keys = [key for key in split_by if key != "id"]
    return " or ".join("work (recognised from the notes)" if key == "work" else _as_code(key) for key in keys)


def _is_licence_column(name: str) -> bool:
    return bool(_LICENCE_COLUMN.fullmatch(column_key(name)))


def _licences(subset: pa.Table) -> pa.Array:
    """Each row's licence, from the first licence column in which it has one, or null."""
    licences = pa.nulls(len(subset), pa.string())
    for name in sorted(filter(_is_licence_column, subset.column_names), key=len):
        column = subset[name].combine_chunks()
        if pa.types.is_list(column.type) or pa.types.is_large_list(column.type):
            column = pc.binary_join(column.cast(pa.list_(pa.string())), ", ")
        if not pa.types.is_nested(column.type) and not pa.types.is_boolean(column.type):
            text = pc.utf8_trim_whitespace(column.cast(pa.string()))
            licences = pc.coalesce(licences, pc.if_else(pc.equal(text, ""), pa.scalar(None, pa.string()), text))
    return licences


def _counted(column: pa.ChunkedArray) -> list[tuple[str, int]]:
    return Counter({each["values"]: each["counts"] for each in pc.value_counts(column).to_pylist()}).most_common()


def _as_code(text: str) -> str:
    """A Markdown code span that the text cannot close."""
    fence = "`" * (1 + max(map(len, re.findall("`+", text)), default=0))
    return f"{fence} {' '.join(text.split())} {fence}"
