import io
import json

import pytest

from formats.corpus.records import Verdict
from model.checkpoints.catalogue import ASSETS
from tests.support import (
    EXAMPLES,
    contents,
    performance,
    run_command,
    run_evaluate,
    run_transcribe,
)
from transforms.storage import buckets
from transforms.storage.folder import Folder, StorageError
from transforms.storage.record_store import RecordStore
from transforms.work.task import Outcome, Task
from transforms.write import write_outcome


@pytest.fixture(params=["local", "gs", "s3"])
def folder(request, tmp_path):
    return Folder.at(
        str(tmp_path / "root") if request.param == "local" else request.getfixturevalue("new_prefix")(request.param)
    )


def test_names_are_literal(folder):
    for name in ("k[1] é.mid", "k1 é.mid", "deep/a.gz"):
        folder.write(name, name.encode())
    folder.delete("k[1] é.mid")
    folder.delete("absent")
    assert {name: folder.read(name).decode() for name in folder.listing()} == {
        "k1 é.mid": "k1 é.mid",
        "deep/a.gz": "deep/a.gz",
    }
    assert list(folder.listing("deep")) == ["deep/a.gz"]
    assert folder.read_if_there("absent") is None


def test_an_interrupted_write_leaves_nothing(folder, tmp_path, monkeypatch):
    class Failing(io.BytesIO):
        def read(self, size=-1):
            if self.tell() or size < 0 or size > 50_000:
                raise OSError("the source broke")
            return super().read(size)

    (tmp_path / "source").write_bytes(bytes(200_000))
    monkeypatch.setattr("transforms.storage.folder.open", lambda *_: Failing(bytes(200_000)), raising=False)
    with pytest.raises(StorageError, match="the source broke"):
        folder.copy_in("a.mid", tmp_path / "source")
    assert folder.listing() == {}


def test_a_repeat_that_fails_does_not_undo_a_success(folder):
    store, task = RecordStore(folder), Task("a", "key", "identity", "a.wav", "a.wav")
    write_outcome(Outcome(task, performances=[performance()]), store, "stamp", [])
    write_outcome(Outcome(task, Verdict("failed", "timeout")), store, "stamp", [])
    assert store.snapshot().by_key()["key"].status == "done"


@pytest.mark.parametrize("scheme", ["gs", "s3"])
def test_everything_in_a_bucket(scheme, new_prefix, example_corpus, monkeypatch, capsys):
    inputs, output = Folder(new_prefix(scheme)), Folder(new_prefix(scheme))
    for name, data in contents(EXAMPLES).items():
        inputs.write(name, data)
    inputs.copy_in("mine.safetensors", ASSETS / "compact.safetensors")
    arguments = inputs.path("pieces.csv"), output.root, "--model", inputs.path("mine.safetensors")
    assert run_transcribe(*arguments) == 0
    for name, data in contents(example_corpus).items():
        if name.startswith(("midi/", "notes/", "pedals/")):
            assert output.read(name) == data

    output.delete("midi/bach_prelude.mid")
    assert run_command("verify", output.root) == 3
    assert run_transcribe(*arguments) == 0
    assert "This run: 1 transcribed" in capsys.readouterr().out
    assert run_command("verify", output.root) == 0

    read, bucket = [], buckets.S3Bucket if scheme == "s3" else buckets.GcsBucket
    for method in ("copy_out", "size"):
        real = getattr(bucket, method)
        monkeypatch.setattr(
            bucket, method, lambda self, key, *rest, real=real: (read.append(key), real(self, key, *rest))[1]
        )
    assert run_transcribe(*arguments) == 0
    assert read
    assert not [key for key in read if "/records/" in key or "/midi/" in key or "/audio/" in key]

    assert run_evaluate(inputs.path("references.csv"), output.root, "--estimates", inputs.root) == 0
    assert json.loads(output.read("summary.json"))["overall"]["note_f1"] == 1
    assert run_transcribe(inputs.path("audio"), new_prefix(scheme), "--plan") == 0
    assert "3 rows: 3 todo" in capsys.readouterr().err
