"""The resume state of an output folder, from planning a run to reading its results."""

from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from formats.table.reading import Table
from pipelines.corpus.plan import Plan
from pipelines.history.migration import load_rows
from pipelines.history.renaming import apply_renames
from pipelines.history.stored_rows import RowFile, StoredRows
from pipelines.index.joins import is_true, positions, take
from pipelines.index.record_index import RecordIndex
from transforms.storage.record_store import FAILED_SUFFIX, RecordStore

_MOST_REPLANS = 3


class ResumeState:
    """The records and the stored rows, for a run of the manifest at `manifest`. Both are empty until `load`."""

    def __init__(self, store: RecordStore, manifest: str, append: bool = False) -> None:
        self.index, self.rows = RecordIndex(store), StoredRows(store.folder)
        self.manifest, self.append = manifest, append
        self.own: RowFile | None = None
        """This run's rows, once they are stored."""

    def load(self) -> None:
        """Read the folder."""
        self.index.refresh()
        self.rows = load_rows(self.index)

    def claim(self, plan: Plan, columns: Table, replan: Callable[[], Plan]) -> Plan:
        """Apply the plan's renames and store its rows, which reserves their ids. Returns the plan to run.

        `replan` is called if another launcher has meanwhile given one of the ids to another recording.
        """
        for attempt in range(_MOST_REPLANS):
            plan = replan() if attempt else plan
            if plan.renames:
                apply_renames(plan.renames, self.index.store)
                self.index.refresh(records_only=True)
            before = set(self.rows.files)
            self.own = self._add_rows(plan, columns)
            if not (plan.tasks and self.rows.refresh() and self._clashes(plan, before | {self.own})):
                break
        self._drop_superseded_rows(plan)
        self.index.save()
        return plan

    def collect(self, plan: Plan, columns: Table, has_new_rows: bool = False) -> None:
        """Read the job's results. `has_new_rows` says that the plan's table has changed since `claim`."""
        if plan.tasks:
            self.index.forget(plan.task_list.redone_ids())
            self.index.refresh(records_only=True)
        if plan.tasks or not self.own:
            self.refresh_rows(plan, columns, has_new_rows)

    def refresh_rows(self, plan: Plan, columns: Table, has_new_rows: bool = False) -> None:
        """Read the rows that other launchers have stored, and make sure that this run's are among them."""
        self.rows.refresh()
        # Another launcher may have dropped this one's rows while they were unfinished.
        if has_new_rows or not self.own or not self.rows.rows_of(self.own).any():
            self.own = self._add_rows(plan, columns)
            self._drop_superseded_rows(plan)

    def tidy(self, plan: Plan, stamp: str) -> None:
        """Delete what killed runs left, and the failed attempts at recordings that are now finished."""
        self.index.remove_leftovers()
        if failures := pa.array(self.index.failed_attempts(), pa.string()):
            rows, records = positions(failures, plan.table["id"]), plan.current_records(self.index, stamp)
            for name in failures.filter(np.append(records, -1)[rows] >= 0).to_pylist():
                self.index.store.folder.delete(self.index.store.path(name, FAILED_SUFFIX))
        self.index.close()

    def _add_rows(self, plan: Plan, columns: Table) -> RowFile:
        """With --append, a recording that two manifests list keeps the columns of both."""
        data = columns.data
        if self.append:
            renamed = positions(plan.table["id"], pa.array([rename.new_id for rename in plan.renames], pa.string()))
            old_ids = take(pa.array([rename.old_id for rename in plan.renames], pa.string()), renamed)
            ids = pc.if_else(pc.is_in(old_ids, self.rows.column("id")), old_ids, plan.table["id"])
            data = self.rows.with_earlier_cells(ids, data)
        return self.rows.add(plan.table, data, self.manifest)

    def _clashes(self, plan: Plan, seen: set[RowFile]) -> bool:
        for file in set(self.rows.files) - seen:
            places = take(file.column("place"), positions(plan.table["id"], file.column("id")))
            if is_true(pc.not_equal(places, plan.table["place"])).any():
                return True
        return False

    def _drop_superseded_rows(self, plan: Plan) -> None:
        """A finished or withdrawn row is kept even without --append, so that a later --append can bring it back."""
        assert self.own
        if (is_own := self.rows.rows_of(self.own)).all():
            return
        ids, records = self.rows.column("id"), self.index.table(["id", "status"])
        statuses = take(records["status"], positions(ids, records["id"]))
        is_kept = is_true(pc.not_equal(statuses, "failed"))
        if self.append:
            is_kept |= ~self.rows.is_superseded_by(plan.table)
        renamed = pa.array([rename.old_id for rename in plan.renames if not rename.keeps_old], pa.string())
        is_kept &= (positions(ids, plan.table["id"]) < 0) & (positions(ids, renamed) < 0)
        self.rows.keep(is_own | is_kept)
