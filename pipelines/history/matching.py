"""Find each manifest row's record. A recording is known by where it is and by what it holds.

A row takes the first of these that no other row has taken:

1. the record with its explicit id, or at its place (the absolute source and the excerpt);
2. a record of the same audio content and excerpt, which has therefore moved;
3. a record with the same path relative to a manifest whose folder has moved, unless the content differs.
"""

import os
from collections import defaultdict

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from formats.errors import UsageError
from formats.manifest.sources import containing_file, is_local
from formats.pages.rendering import plural
from formats.performance import Array
from pipelines.history.audio_states import AudioStates
from pipelines.history.known_recordings import KnownRecordings
from pipelines.history.row_table import place_digest, replaced
from pipelines.index.joins import Column, first_per_group, is_true, pairs, positions
from transforms.storage.buckets import CloudFlags


class RecordMatcher:
    """Matches a table of `ROW_SCHEMA` to the known recordings. Buckets are left alone if `flags` is None."""

    def __init__(self, table: pa.Table, in_range: Array, known: KnownRecordings, flags: CloudFlags | None) -> None:
        self._table, self._known = table, known
        self.is_explicit = is_true(pc.not_equal(table["name"], ""))
        """Whether the manifest gives each row an id."""
        self.records = np.full(len(table), -1)
        """Each row's position in the index, or -1."""
        self.is_outdated = np.zeros(len(table), bool)
        """Whether a row's record was made from other audio than the row now has."""
        # Like `is_outdated`, but also for a withdrawn record, which holds even if its audio changes.
        self._differs = np.zeros(len(table), bool)
        self._match_by_id_or_place()

        is_open, numbers = is_true(table["status"].is_null()), np.arange(len(table))
        # A row that has a record stands for its source, so that reordering a manifest causes no work.
        places = pc.if_else(pa.array(is_open), table["place"], None)
        self.standing = first_per_group(places, self.records < 0, ~in_range)
        """The row that stands for each: itself, unless it repeats another's source."""
        self.is_recording = is_open & (self.standing == numbers)
        """Whether each row is one to transcribe: not a repeat, and not settled by the manifest."""
        self.audio = AudioStates(table, self.is_recording & bool(len(known)), flags)

        if len(self._unmatched()) and len(free := self._unclaimed()):
            self._pair(
                self._unmatched(), table["place"].take(self._unmatched()), free, known.latest("place").take(free)
            )
        self._compare(np.flatnonzero(self.is_recording & (self.records >= 0)))
        self._match_by_content()
        self._match_by_relative_path()

    def checked_table(self) -> pa.Table:
        """Return the table with what was learnt of each file, so that the next run need not read it again."""
        table, known, audio = self._table, self._known, self.audio
        outdated = np.flatnonzero(self.is_outdated)
        table = replaced(table, "outdated_attempt", outdated, known.record("attempt").take(self.records[outdated]))
        rows = np.flatnonzero(self.is_recording & (self.records >= 0) & ~self.is_outdated)
        records = self.records[rows]
        version = pc.coalesce(audio.version.take(rows), known.row("checked_version").take(records))
        recorded = known.record("input_version").take(records)
        # A download that was not kept has no state to compare a later copy with.
        is_comparable = is_true(recorded.is_valid()) | is_true(table["kept_audio"].take(rows).is_null())
        differs = is_comparable & is_true(version.is_valid()) & ~_equal(version, recorded)
        return replaced(table, "checked_version", rows[differs], version.filter(differs))

    def check_no_id_is_reused(self, keeps_earlier_rows: bool) -> None:
        """Raise `UsageError` if a row has the id of another recording that it may not replace."""
        known, table = self._known, self._table
        rows = np.flatnonzero(self._differs & self.is_explicit & (self.records >= 0))
        records = self.records[rows]
        is_protected = known.has_status("done")[records] & (
            keeps_earlier_rows | known.is_from_another_manifest[records]
        )
        is_protected |= self._takes_a_withdrawn_id(rows, records)
        rows, records = rows[is_protected], records[is_protected]
        if not len(rows):
            return
        sources = pc.coalesce(table["source_digest"], table["place"]).take(rows)
        is_same = _equal(sources, pc.coalesce(known.row("source_digest"), known.latest("place")).take(records))
        is_same |= ~known.has_place[records] & _equal(table["shown"].take(rows), known.record("source").take(records))
        is_same |= self._has_same_content(rows, records)
        for row, record in zip(rows[~is_same][:1], records[~is_same], strict=False):
            earlier = known.locations(np.array([record]))[0] or known.record("source")[record].as_py()
            advice = "correct its row in that manifest" if known.is_from_another_manifest[record] else "run this one"
            kind, remedy = "finished", f"Change the id. To replace the earlier recording, {advice} without --append."
            if known.has_status("skipped")[record]:
                kind, remedy = "removed", "Change the id, or drop the row if it is the same recording."
            raise UsageError(
                f"Line {table['line'][row]} gives the id {table['name'][row].as_py()!r} to {table['shown'][row]}, but "
                f"the corpus has a {kind} recording of {earlier} with that id "
                f"({plural(int((~is_same).sum()), 'such row')} in all). {remedy}"
            )

    def _takes_a_withdrawn_id(self, rows: Array, records: Array) -> Array:
        """In its own manifest, a withdrawn row may get a new source, unless that is another recording's."""
        known, table = self._known, self._table
        if not (is_withdrawn := known.has_status("skipped")[records]).any():
            return is_withdrawn
        # A withdrawn recording's audio is often deleted, so a missing file says nothing against the match.
        is_there = is_true(self.audio.size.take(rows).is_valid())
        is_there |= is_true(pc.match_substring_regex(table["location"].take(rows), "^https?://"))
        is_finished = positions(table["place"].take(rows), known.latest("place").filter(known.has_status("done"))) >= 0
        is_taken: Array = is_withdrawn & (is_finished | (is_there & known.is_from_another_manifest[records]))
        return is_taken

    def _match_by_id_or_place(self) -> None:
        """Two folders can hold the same relative path, so a key that is not an id counts only with its place."""
        table, known = self._table, self._known
        if not len(known):
            return
        keys, explicit, others = (
            known.latest("key"),
            np.flatnonzero(self.is_explicit),
            np.flatnonzero(~self.is_explicit),
        )
        if len(explicit):
            self.records[explicit] = positions(table["key"].take(explicit), keys)
        if len(others):
            wanted = pc.binary_join_element_wise(table["key"], table["place"], "")
            places = pc.binary_join_element_wise(keys, known.latest("place"), "")
            found = positions(wanted, places)
            if (is_withdrawn := known.has_status("skipped")).any():
                # Another finished recording may have been moved to a withdrawn one's path.
                live = positions(wanted, pc.if_else(pa.array(is_withdrawn), None, places))
                found = np.where(live >= 0, live, found)
            self.records[others] = found[others]

    def _match_by_content(self) -> None:
        """A file that was overwritten frees its record, since renumbering a folder moves audio between paths."""
        known, before = self._known, self.records.copy()
        changed = np.flatnonzero(self._differs & ~self.is_explicit)
        rows, free = np.union1d(self._unmatched(), changed), np.union1d(self._unclaimed(), before[changed])
        if not len(rows) or not len(free):
            return
        rows = rows[positions(self.audio.size.take(rows), known.record("input_size").take(free)) >= 0]
        if not len(rows):
            return
        self.records[changed] = -1
        guesses = defaultdict(set)
        for digest, label in zip(*_lists(self.audio.hashes(rows), self._table["label"].take(rows)), strict=True):
            guesses[digest].add(label)
        for narrower in ("identity", "stem", None):
            rows, free = rows[self.records[rows] < 0], np.setdiff1d(free, self.records[rows])
            ours = [self.audio.hashes(rows), self._table["label"].take(rows)]
            theirs = [known.record("input_sha256").take(free), known.labels(free, guesses)]
            if narrower:
                ours.append(self._table[narrower].take(rows))
                theirs.append(known.row(narrower).take(free))
            joined = [pc.binary_join_element_wise(*columns, "\n") for columns in (ours, theirs)]
            self._pair(rows, joined[0], free, joined[1])
        # A file that was overwritten with a copy of one that is still in its place has been edited, not moved.
        taken = changed[(self.records[changed] >= 0) & ~np.isin(self.records[changed], before[changed])]
        is_there = [
            not is_local(path) or os.path.exists(containing_file(path)) for path in known.locations(self.records[taken])
        ]
        self.records[taken[np.array(is_there, bool)]] = -1
        back = changed[(self.records[changed] < 0) & ~np.isin(before[changed], self.records)]
        self.records[back] = before[back]
        is_rematched = self.records != before
        self.is_outdated[is_rematched], self._differs[is_rematched] = False, False

    def _match_by_relative_path(self) -> None:
        known, rows, free = self._known, self._unmatched(), self._unclaimed()
        if not len(rows) or not len(free):
            return
        identities = known.latest("identity")
        free = free[positions(identities.take(free), self._table["identity"].take(rows)) >= 0]
        free = free[known.folders_have_moved(free)]
        # Of two moved folders with the same path, either could be meant.
        firsts = first_per_group(identities.take(free))
        free = free[np.bincount(firsts, minlength=len(free))[firsts] == 1]
        rows = self._pair(rows, self._table["identity"].take(rows), free, identities.take(free))
        self._compare(rows)
        different = rows[self._differs[rows] & ~known.has_status("failed")[self.records[rows]]]
        self.records[different], self.is_outdated[different] = -1, False

    def _compare(self, rows: Array) -> None:
        """Set `is_outdated` for rows that have records. A withdrawal is never outdated."""
        if not len(rows):
            return
        table, known, records = self._table, self._known, self.records[rows]
        place = table["place"].take(rows)
        is_same_place = _equal(place, pc.coalesce(known.record("place"), known.record("identity")).take(records))
        is_same_place |= _equal(place, known.row("place").take(records)) & ~known.was_outdated[records]
        is_present = is_true(self.audio.size.take(rows).is_valid())
        has_input = is_true(known.record("input_size").is_valid())[records]

        is_same = is_same_place.copy()
        by_content = is_present & has_input
        is_same[by_content] = self._is_unchanged(rows[by_content], records[by_content], is_same_place[by_content])
        by_path = ~by_content & ~is_same_place
        is_same[by_path] = self._has_moved_with_its_folder(rows[by_path], records[by_path])
        by_version = is_present & ~has_input
        is_same[by_version] &= self._has_same_version(rows[by_version], records[by_version])
        self._differs[rows] = ~is_same
        self.is_outdated[rows] = ~is_same & ~known.has_status("skipped")[records]

    def _is_unchanged(self, rows: Array, records: Array, is_same_place: Array) -> Array:
        """A file is hashed only if its size is as recorded, and its place or its version is not."""
        if not len(rows):
            return np.zeros(0, bool)
        table, known = self._table, self._known
        is_same = is_same_place & _equal(self.audio.size.take(rows), known.record("input_size").take(records))
        last_version = pc.coalesce(known.row("checked_version"), known.record("input_version"))
        is_same &= _equal(self.audio.version.take(rows), last_version.take(records))

        unsure = np.flatnonzero(~is_same)
        rows, records = rows[unsure], records[unsure]
        is_same_excerpt = is_same_place[unsure]
        is_same_excerpt |= _equal(table["identity"].take(rows), known.record("identity").take(records))
        is_same_excerpt |= _equal(table["label"].take(rows), known.labels(records))
        if len(rows):
            cells = _lists(known.record("source").take(records), table["label"].take(rows))
            as_recorded = pa.array(map(place_digest, *cells), pa.string())
            is_same_excerpt |= _equal(as_recorded, known.record("identity").take(records))
        is_same[unsure] = is_same_excerpt & self._has_same_content(rows, records)
        return is_same

    def _has_moved_with_its_folder(self, rows: Array, records: Array) -> Array:
        if not len(rows):
            return np.zeros(0, bool)
        known = self._known
        is_same_path = _equal(self._table["identity"].take(rows), known.latest("identity").take(records))
        return is_same_path & ~known.was_outdated[records] & known.folders_have_moved(records)

    def _has_same_version(self, rows: Array, records: Array) -> Array:
        """For records with no input state. A failed one had no file then, and a finished one is from version 0.1."""
        if not len(rows):
            return np.zeros(0, bool)
        known = self._known
        differs = is_true(pc.not_equal(self.audio.version.take(rows), known.row("checked_version").take(records)))
        return ~differs & ~known.was_outdated[records] & ~known.has_status("failed")[records]

    def _has_same_content(self, rows: Array, records: Array) -> Array:
        is_same = _equal(self.audio.size.take(rows), self._known.record("input_size").take(records))
        recorded = self._known.record("input_sha256").take(records[is_same])
        is_same[is_same] = _equal(self.audio.hashes(rows[is_same]), recorded)
        return is_same

    def _unmatched(self) -> Array:
        return np.flatnonzero(self.is_recording & (self.records < 0))

    def _unclaimed(self) -> Array:
        is_free = np.ones(len(self._known) + 1, bool)
        is_free[self.records] = False
        return np.flatnonzero(is_free[:-1])

    def _pair(self, rows: Array, row_values: Column, records: Array, record_values: Column) -> Array:
        """Give records to the rows with equal values, and return those rows."""
        first, second = pairs(row_values, record_values)
        self.records[rows[first]] = records[second]
        return rows[first]


def _lists(*columns: Column) -> list[list[str]]:
    return [column.to_pylist() for column in columns]


def _equal(one: Column, other: Column) -> Array:
    return is_true(pc.equal(one, other))
