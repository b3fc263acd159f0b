"""Take recordings out of a corpus, as for a takedown request. No later command brings them back unless asked to."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from formats.corpus.info import CorpusInfo
from formats.corpus.metadata import METADATA
from formats.corpus.rules import RULES, CorpusRules
from formats.corpus.selection import selected_rows
from formats.errors import UsageError, suggestion
from formats.pages.rendering import plural
from formats.performance import Array
from pipelines.cli import command_line
from pipelines.cli.beam_flags import checked_beam_flags
from pipelines.corpus.model_choice import choose_calibration
from pipelines.corpus.open_corpus import check_not_an_export, open_corpus
from pipelines.corpus.plan import Plan
from pipelines.corpus.summary import one_line
from pipelines.history.audio_folders import audio_folders
from pipelines.history.migration import load_rows, read_optional_table
from pipelines.history.stored_splits import StoredSplits
from pipelines.index.joins import is_true, positions, take
from pipelines.index.record_index import RecordIndex
from pipelines.tables.changes import listed
from pipelines.tables.collect import MetadataRules
from pipelines.tables.earlier_rows import only_rows, with_earlier_rows
from pipelines.tables.rules import earlier_rules, thresholds_of
from pipelines.tables.takedown import delete_downloads, is_missing_folder, restore_rows, withdraw_rows
from pipelines.tables.writing import write_tables
from transforms.storage.folder import Folder
from transforms.storage.record_store import RecordStore


class _Corpus:
    """Every row that a corpus has, including those that its tables leave out."""

    def __init__(self, folder: Folder, info: CorpusInfo) -> None:
        self.folder, self.info, self.store = folder, info, RecordStore(folder)
        check_not_an_export(folder, "Remove from its corpus, and export again.")
        self.index = RecordIndex(self.store)
        self.index.refresh()
        if not len(self.index):
            raise UsageError(
                f"{folder.root} has no records. If it is an export, remove from its corpus and export again."
            )
        self.stored = load_rows(self.index)
        self.plan, self.columns = with_earlier_rows(self.stored, self.index)
        self.metadata = read_optional_table(folder, METADATA)
        earlier, self._has_rules = earlier_rules(folder)
        self._rules = earlier or CorpusRules()

    def statuses(self) -> pa.ChunkedArray:
        records = self.index.table(["id", "status"])
        return take(records["status"], positions(self.plan.table["id"], records["id"]))

    def with_ids(self, ids: Sequence[str]) -> Array:
        rows = positions(pa.array(ids, pa.string()), self.plan.table["id"])
        for name in np.array(ids, object)[rows < 0]:
            hint = suggestion(name, self.plan.table["id"].slice(0, 20_000).to_pylist())
            raise UsageError(f"The corpus has no row with the id {name!r}, so nothing was changed.{hint}")
        return np.unique(rows)

    def meeting(self, condition: str) -> Array:
        """If the tables leave rows out, the condition is tested on the table that --append would give."""
        ids, table = self.plan.table["id"], self.metadata
        if not table or (positions(ids, table["id"]) < 0).any():
            table = pa.concat_tables(self._metadata_rules().pieces(self.plan, self.columns, self.index))
        rows = positions(table["id"].take(selected_rows(table, condition, only_finished=False)), ids)
        if not (rows >= 0).any():
            raise UsageError(f"No row meets the condition {condition!r}, so nothing was changed.")
        return np.unique(rows[rows >= 0])

    def related(self, rows: Array) -> list[str]:
        """The ids of finished rows that are duplicates or other excerpts of these."""
        table = self.plan.table
        sources, ids = pc.coalesce(table["source_digest"], table["place"]), table["id"].take(rows)
        is_related = positions(sources, sources.take(rows)) >= 0
        if self.metadata:
            originals = pc.coalesce(self.metadata["duplicate_of"], self.metadata["id"])
            originals = take(originals, positions(table["id"], self.metadata["id"]))
            is_related |= positions(originals, originals.take(rows)) >= 0
        is_related &= is_true(pc.equal(self.statuses(), "done")) & (positions(table["id"], ids) < 0)
        names: list[str] = table["id"].filter(is_related).to_pylist()
        return names

    def write_tables(self) -> list[str]:
        """The tables keep their rows and their order. Returns the summary's notes."""
        self.index.refresh()
        self.index.save(purge=True)
        self.stored.replace({})
        if not self._has_rules:
            self.folder.write(RULES, self._rules.to_bytes())
        plan, columns = with_earlier_rows(self.stored, self.index)
        if self.metadata and not plan.table["id"].equals(self.metadata["id"]):
            rows = positions(self.metadata["id"], plan.table["id"])
            plan, columns = only_rows(plan, columns, rows[rows >= 0])
        return write_tables(self._as_listed(plan), columns, self.index, self._metadata_rules()).notes

    def _as_listed(self, plan: Plan) -> Plan:
        """A row that was `not_finished` stays so, where it would otherwise count as outside this run."""
        if self.metadata:
            reasons = take(self.metadata["reason"], positions(plan.table["id"], self.metadata["id"]))
            plan.in_range[:] = is_true(pc.equal(reasons, "not_finished"))
        return plan

    def _metadata_rules(self) -> MetadataRules:
        calibration, previous = choose_calibration(None, self.info, self.folder), StoredSplits.read(self.folder)
        thresholds, split_by = thresholds_of(self._rules), self._rules.split_by
        return MetadataRules(self.info, thresholds, calibration, split_by=split_by, previous=previous)


def _remove(corpus: _Corpus, rows: Array, audio_dirs: Sequence[str]) -> list[str]:
    table = corpus.plan.table
    related = corpus.related(rows)
    withdraw_rows(table, rows, corpus.store, corpus.info.stamp)
    is_needed = is_true(table["status"].is_null()) & ~is_true(pc.equal(corpus.statuses(), "skipped"))
    is_needed[rows] = False
    is_needed &= corpus.plan.standing == np.arange(len(table))
    folders = [*audio_folders(corpus.folder), *audio_dirs]
    lines = [f"Removed {len(rows):,} of {plural(len(table), 'row')} from {corpus.folder.root}: {_ids(table, rows)}."]
    lines += delete_downloads(table, rows, is_needed, folders, corpus.folder.flags)
    if related:
        lines.append(f"Still in the corpus, as duplicates or other excerpts of the same source: {listed(related)}.")
    return [*lines, "Exports and pages made before now still hold what was removed."]


def _restore(corpus: _Corpus, rows: Array) -> list[str]:
    table = corpus.plan.table
    rows = rows[is_true(pc.equal(corpus.statuses(), "skipped"))[rows]]
    if not len(rows):
        raise UsageError("None of those rows was removed. For one that holds a removed row's audio, restore that row.")
    restore_rows(table["id"].take(rows).to_pylist(), corpus.store, corpus.stored)
    return [f"Restored {_ids(table, rows)}.", "The next run of their manifest transcribes them again."]


def _ids(table: pa.Table, rows: Array) -> str:
    return listed(table["id"].take(rows).to_pylist())


def _run(argv: Sequence[str] | None) -> int:
    parser = command_line.Parser("remove", __doc__)
    parser.add_argument("corpus", help="The corpus folder.")
    choice = parser.add_mutually_exclusive_group(required=True)
    choice.add_argument("--id", nargs="+", action="extend", help="The rows' ids. Write --id=-abc if one starts with -.")
    choice.add_argument("--where", metavar="CONDITION", help="A SQL condition on the columns of metadata.parquet.")
    parser.add_argument("--audio_dir", metavar="DIR", help="A folder of kept downloads that the corpus does not know.")
    parser.add_argument("--plan", action="store_true", help="Print the ids of the rows, and change nothing.")
    parser.add_argument("--restore", action="store_true", help="Let removed rows be transcribed again.")
    given, rest = parser.split(argv)
    corpus = _Corpus(*open_corpus(given["corpus"], tuple(checked_beam_flags({}, rest, parser.spellings))))
    rows = corpus.with_ids(given["id"]) if given["id"] else corpus.meeting(given["where"])
    # A repeat has no files of its own, so the row that stands for it is the one to withdraw or restore.
    rows = np.unique(corpus.plan.standing[rows])
    if given["audio_dir"] and is_missing_folder(given["audio_dir"]):
        raise UsageError(f"--audio_dir {given['audio_dir']} is not a folder, so nothing was changed.")
    if given["plan"]:
        print("\n".join(corpus.plan.table["id"].take(rows).to_pylist()))
        return command_line.FINISHED
    audio_dirs = [given["audio_dir"]] if given["audio_dir"] else []
    first, *others = _restore(corpus, rows) if given["restore"] else _remove(corpus, rows, audio_dirs)
    others += corpus.write_tables()
    corpus.index.close()
    print("\n  ".join(map(one_line, [first, *others])))
    return command_line.FINISHED


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, and return its exit status."""
    return command_line.exit_status(lambda: _run(argv))


if __name__ == "__main__":
    command_line.run_as_program(main)
