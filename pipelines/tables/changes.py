"""What a run says about the earlier results that it changes or leaves out."""

from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc

from formats.corpus.metadata import METADATA
from formats.corpus.rules import CorpusRules
from pipelines.corpus.plan import Plan
from pipelines.history.migration import read_optional_table
from pipelines.index.joins import is_true, positions, take
from pipelines.tables.rules import thresholds_of
from transforms.storage.folder import Folder

_EXAMPLES = 3


def planned_changes(plan: Plan, earlier: CorpusRules | None, rules: CorpusRules) -> list[str]:
    """Return a sentence for each kind of change that running `plan` under `rules` makes to a corpus."""
    sentences = []
    if renames := [f"{rename.old_id} to {rename.new_id}" for rename in plan.renames]:
        sentences.append(f"New ids from the manifest, with their results kept: {listed(renames)}.")
    if plan.replaced_ids:
        sentences.append(f"Changed since they were transcribed, so to be replaced: {listed(plan.replaced_ids)}.")
    if earlier and earlier.split_by != rules.split_by:
        sentences.append(f"The split rule changes from {','.join(earlier.split_by)} to {','.join(rules.split_by)}.")
    old = thresholds_of(earlier or rules).model_dump()
    if changed := [f"{name} {old[name]:g} to {new:g}" for name, new in rules.thresholds.items() if new != old[name]]:
        sentences.append(f"Flag thresholds change: {', '.join(changed)}.")
    return sentences


def left_out_sentence(count: int) -> str:
    """Return what to say of `count` finished recordings that the tables leave out."""
    recordings = "1 finished recording" if count == 1 else f"{count:,} finished recordings"
    return (
        f"The tables now leave out {recordings} that this manifest does not list. "
        "Their files are kept: run again with --append to have them in the tables too."
    )


def read_flags(folder: Folder) -> pa.Table:
    """Return `id` and the joined `flags` of the finished rows of a corpus's metadata."""
    table = read_optional_table(folder, METADATA, ["id", "status", "flags"])
    if table is None:
        return pa.table({"id": pa.array([], pa.string()), "flags": pa.array([], pa.string())})
    done = table.filter(pc.equal(table["status"], "done"))
    return pa.table({"id": done["id"], "flags": pc.binary_join(done["flags"], ",")})


def count_changed_flags(before: pa.Table, after: pa.Table) -> int:
    """Return the number of rows whose flags differ between two results of `read_flags`."""
    earlier = take(before["flags"], positions(after["id"], before["id"]))
    return int(is_true(pc.not_equal(earlier, after["flags"])).sum())


def listed(names: Sequence[str]) -> str:
    """Return the first few of `names`, and the number of the others."""
    more = f" and {len(names) - _EXAMPLES:,} more" if len(names) > _EXAMPLES else ""
    return ", ".join(names[:_EXAMPLES]) + more
