import os
import shutil

import numpy as np
import pytest

from formats.midi import read_midi
from tests.support import (
    EXAMPLES,
    ROOT,
    contents,
    piano,
    run_command,
    run_transcribe,
    start_program,
    write_audio,
    write_manifest,
)
from transforms.storage.folder import Folder
from transforms.work import activity


@pytest.fixture
def folder(tmp_path, monkeypatch):
    write_audio(tmp_path / "take.wav", piano(2))
    monkeypatch.chdir(tmp_path)
    return tmp_path


def transcribe(*words):
    return run_command("transcribe", "--model", "compact", *words)


def test_a_new_process_writes_a_corpus_runs_bytes_without_beam(tmp_path, example_corpus):
    program = start_program(
        "pipelines.transcribe_corpus",
        *(EXAMPLES / "audio/bach_prelude.mp3", "out.mid", "--model", "compact"),
        cwd=tmp_path,
        environment={"PYTHONPATH": str(ROOT), "PYTHONPROFILEIMPORTTIME": "1"},
    )
    output = program.communicate()[0]
    assert program.returncode == 0
    assert "100%|" in output
    assert "torch" in output
    assert "apache_beam" not in output
    assert contents(tmp_path) == {"out.mid": (example_corpus / "midi/bach_prelude.mid").read_bytes()}


def test_flags_and_excerpts_act_as_in_a_corpus(folder):
    flags = ["--offsets", "key_release", "--onset-threshold", "0.6"]
    assert run_transcribe(write_manifest(folder / "one.csv", ["take.wav#t=0.5,2"]), "corpus", *flags) == 0
    assert transcribe(*flags, "take.wav#t=0.5,2", "excerpt.mid") == 0
    assert transcribe(*flags, "--manifest", "one.csv", "--output", "row.mid") == 0
    (wanted,) = folder.glob("corpus/midi/*.mid")
    assert (folder / "excerpt.mid").read_bytes() == (folder / "row.mid").read_bytes() == wanted.read_bytes()


def test_notes_that_are_not_piano_are_dropped_as_in_a_corpus(folder):
    time = np.arange(8 * 16_000) / 16_000
    square_waves = 0.1 * np.sign(np.sin(2 * np.pi * 220 * 2 ** (np.floor(2 * time) % 12 / 12) * time))
    write_audio(folder / "mixed.wav", np.concatenate([piano(6), square_waves]))
    assert run_transcribe("mixed.wav", "corpus", "--drop_non_piano") == 0
    assert transcribe("--drop_non_piano", "mixed.wav", "dropped.mid") == 0
    assert transcribe("mixed.wav", "all.mid") == 0
    assert (folder / "dropped.mid").read_bytes() == (folder / "corpus/midi/mixed.mid").read_bytes()
    assert len(read_midi("dropped.mid").notes) < len(read_midi("all.mid").notes)


def test_the_recording_and_the_midi_file_may_be_in_a_bucket(folder, new_prefix):
    bucket = Folder.at(new_prefix("s3"))
    bucket.copy_in("take.wav", "take.wav")
    assert transcribe(bucket.path("take.wav"), bucket.path("take.mid")) == 0
    assert transcribe("take.wav", "take.mid") == 0
    assert bucket.read("take.mid") == (folder / "take.mid").read_bytes()


def test_each_way_to_name_the_output_writes_one_file(folder, capsys):
    assert transcribe("take.wav", "a.mid") == 0
    assert transcribe("take.wav", "--output", "new/b.MIDI") == 0
    assert transcribe("--manifest", "take.wav", "--output=c.mid") == 0
    written = contents(folder)
    assert written.keys() == {"take.wav", "a.mid", "new/b.MIDI", "c.mid"}
    assert written["a.mid"] == written["new/b.MIDI"] == written["c.mid"]
    assert "Replaced" not in capsys.readouterr().out
    assert transcribe("take.wav", "a.mid") == 0
    assert "Replaced a.mid" in capsys.readouterr().out


def test_an_interrupt_writes_nothing_and_promises_no_resume(folder, capsys, monkeypatch):
    def interrupt(*arguments, **keywords):
        raise KeyboardInterrupt

    monkeypatch.setattr("pipelines.one_file.transcription.transcribe_task", interrupt)
    status = transcribe("take.wav", "a.mid")
    activity.stopping.clear()
    assert status == 130
    assert capsys.readouterr().err.endswith("Interrupted.\n")
    assert contents(folder).keys() == {"take.wav"}


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        ("take.wav", 2, "transcribe take.wav take.mid"),
        ("take.wav take.wav", 2, "ends in .mid"),
        ("take.mid take.wav", 2, "transcribe take.wav take.mid"),
        ("take.wav other.wav out.mid", 2, "one recording"),
        ("take.wav a.mid --output b.mid", 2, "one recording"),
        ("take.wav link.mid", 2, "the recording itself"),
        ("link.mid ./link.mid", 2, "the recording itself"),
        ("absent.wav out.mid", 2, "No such file"),
        (". out.mid", 2, "--manifest"),
        ("take.wav take.wav/out.mid", 2, "not a writable folder"),
        ("--manifest two.csv --output out.mid", 2, "the manifest has 2"),
        ("take.wav out.mid --plan", 2, "--plan applies to a corpus"),
        ("take.wav out.mid --runner DataflowRunner", 2, "--runner applies to a corpus"),
        ("take.wav out.mid --devise cpu", 2, "Did you mean --device"),
        ("two.csv take.mid", 3, "not_audio"),
        ("take.wav#t=2,1 take.mid", 3, "bad_range"),
    ],
)
def test_a_mistake_is_explained_and_changes_no_file(folder, capsys, words, status, message):
    shutil.copy(EXAMPLES / "audio/bach_prelude.mid", "take.mid")
    os.link("take.wav", "link.mid")
    write_manifest(folder / "two.csv", ["take.wav", "other.wav"])
    before = contents(folder)
    assert transcribe(*words.split()) == status
    assert message in capsys.readouterr().err
    assert contents(folder) == before
