"""Random sequences of what happens to a corpus over months, against a simple model of what it should hold."""

import contextlib
import itertools
import tempfile
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule, run_state_machine_as_test

from tests.support import metadata, piano, run_command, run_transcribe, write_audio, write_manifest
from transforms.storage.folder import Folder, StorageError
from transforms.storage.record_store import RecordStore

FOLDERS, NUMBERS = st.sampled_from([0, 1]), st.integers(0, 30)
STEP_DB = 0.25


@dataclass
class Recording:
    serial: int
    folder: int
    name: str
    content: int
    """Every file has the same size, and its level says which content it holds."""
    id: str | None = None
    split: str | None = None
    is_settled: bool = False
    """A whole run has seen it as it is now. A file that is moved and edited between runs is a new recording."""
    is_withdrawn: bool = False


def content_of(level_db):
    return round((-20 - level_db) / STEP_DB)


class Corpus(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.cleanup = contextlib.ExitStack()
        self.root = Path(self.cleanup.enter_context(tempfile.TemporaryDirectory()))
        self.output, self.folders, self.has_ids = self.root / "corpus", [self.root / "a", self.root / "b"], [False] * 2
        self.recordings, self.serials, self.transcribed = [], itertools.count(), Counter()
        write = RecordStore.write

        def counting(store, record, *rest, **options):
            written = write(store, record, *rest, **options)
            self.transcribed[content_of(record.measures["level_db"])] += 1
            return written

        self.cleanup.enter_context(pytest.MonkeyPatch.context()).setattr(RecordStore, "write", counting)

    def teardown(self):
        self.cleanup.close()

    def path(self, recording):
        return self.folders[recording.folder] / "disc1" / recording.name

    def fill(self, recording):
        recording.content, recording.is_settled, sound = next(self.serials), False, piano(0.5, 1)
        write_audio(
            self.path(recording), sound / np.sqrt(np.mean(sound**2)) * 10 ** (-1 - recording.content * STEP_DB / 20)
        )

    def settled(self, number):
        candidates = [each for each in self.recordings if each.is_settled]
        return candidates[number % len(candidates)] if candidates else None

    @initialize()
    def start(self):
        for folder in (0, 0, 1, 1):
            self.add(folder)
        self.run(0, append=False)

    @rule(folder=FOLDERS)
    def add(self, folder):
        """Both folders use the same names."""
        name = f"{sum(each.serial % 2 == folder for each in self.recordings)}.wav"
        self.recordings.append(Recording(2 * len(self.recordings) + folder, folder, name, 0))
        self.fill(self.recordings[-1])

    @rule(number=NUMBERS, then_append=st.booleans())
    def edit(self, number, then_append):
        if recording := self.settled(number):
            self.fill(recording)
            self.run(recording.folder, then_append)

    @rule(number=NUMBERS, folder=FOLDERS)
    def move(self, number, folder):
        if recording := self.settled(number):
            old = self.path(recording)
            recording.folder, recording.name, recording.is_settled = folder, f"moved{next(self.serials)}.wav", False
            old.rename(self.path(recording))

    @rule(folder=FOLDERS)
    def rename_folder(self, folder):
        self.folders[folder] = self.folders[folder].rename(self.root / f"disk{next(self.serials)}")
        for recording in self.recordings:
            recording.is_settled &= recording.folder != folder

    @rule(folder=FOLDERS)
    def add_or_drop_the_id_column(self, folder):
        self.has_ids[folder] = not self.has_ids[folder]

    @rule(number=NUMBERS)
    def remove(self, number):
        if recording := self.settled(number):
            assert run_command("remove", self.output, "--id", recording.id) == 0
            recording.is_withdrawn = True
            assert metadata(self.output).get(recording.id, {"reason": "withdrawn"})["reason"] == "withdrawn"
            assert not list(self.output.glob(f"[mnp]*/{recording.id}.*"))

    def manifest(self, folder):
        rows = [
            (f"disc1/{each.name}", each.serial, f"x{each.serial}")[: 2 + self.has_ids[folder]]
            for each in self.recordings
            if each.folder == folder
        ]
        return rows and write_manifest(
            self.folders[folder] / "all.csv", rows, ("source", "serial", "id")[: len(rows[0])]
        )

    @rule(folder=FOLDERS, append=st.booleans(), writes=st.integers(0, 12))
    def interrupt(self, folder, append, writes):
        """As after a kill, nothing at all is written or deleted from some point on."""
        count = itertools.count()

        def failing(method):
            def call(*arguments, **options):
                if next(count) >= writes:
                    raise StorageError("Killed.")
                return method(*arguments, **options)

            return call

        if manifest := self.manifest(folder):
            with pytest.MonkeyPatch.context() as patch:
                for name in ("write", "writing", "create", "delete"):
                    patch.setattr(Folder, name, failing(getattr(Folder, name)))
                assert run_transcribe(manifest, self.output, "--append", append) in (0, 2)
            self.run(folder, append)

    @rule(folder=FOLDERS, append=st.booleans())
    def run(self, folder, append):
        if not (manifest := self.manifest(folder)):
            return
        assert run_transcribe(manifest, self.output, "--append", append) == 0
        listed = [each for each in self.recordings if each.folder == folder or (append and each.id)]
        rows = list(metadata(self.output).values())
        assert sorted(int(row["serial"]) for row in rows) == sorted(each.serial for each in listed)
        for recording in listed:
            (row,) = (row for row in rows if int(row["serial"]) == recording.serial)
            if recording.folder == folder:
                recording.is_settled = True
                recording.id = f"x{recording.serial}" if self.has_ids[folder] else recording.id or row["id"]
            assert row["id"] == recording.id
            if recording.is_withdrawn:
                assert (row["status"], row["reason"], row["midi_path"]) == ("skipped", "withdrawn", None)
            else:
                recording.split = recording.split or row["split"]
                assert (row["status"], content_of(row["level_db"])) == ("done", recording.content)
                assert row["split"] == recording.split
                assert set(pq.read_table(self.output / f"notes/{row['id']}.parquet")["id"].to_pylist()) <= {row["id"]}
        assert max(self.transcribed.values()) == 1
        kept = {each.id for each in self.recordings if each.id and not each.is_withdrawn}
        assert {path.stem for path in (self.output / "midi").iterdir()} == kept
        assert run_command("verify", self.output) == 0


def test_a_corpus_holds_what_the_model_does():
    run_state_machine_as_test(Corpus, settings=settings(max_examples=6, stateful_step_count=14))
