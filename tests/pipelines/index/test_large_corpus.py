"""Corpora of cloned records, large enough to have an index."""

import os
import shutil
import tarfile
from collections import Counter

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from benchmarks.cloned_corpus import clone_records, write_clone_manifest
from formats.pages.corpus_report import corpus_report
from model.quality.duplicates import Recording, find_duplicates
from pipelines.corpus.open_corpus import open_corpus
from pipelines.export import shards
from pipelines.index import duplicate_search
from tests.support import contents, metadata, piano, run_command, run_transcribe, write_audio
from transforms.storage.folder import Folder

COUNT = 300


@pytest.fixture
def large(example_corpus, tmp_path):
    corpus = shutil.copytree(example_corpus, tmp_path / "corpus")
    clone_records(corpus, range(COUNT), Folder(str(corpus)).write)
    manifest = write_clone_manifest(tmp_path / "pieces.csv", COUNT)
    assert run_transcribe(manifest, corpus) == 0
    return manifest, corpus


def todo(manifest, corpus, capsys):
    capsys.readouterr()
    assert run_transcribe(manifest, corpus, "--plan") == 0
    return [line.split()[0] for line in capsys.readouterr().out.splitlines() if line.endswith("todo")]


def test_a_resume_reads_only_what_is_new(large, tmp_path, monkeypatch):
    manifest, corpus = large
    assert {name: row["duplicate_of"] for name, row in metadata(corpus).items() if row["duplicate_of"]} == {
        f"{number:07}": f"{number - 1:07}" for number in (99, 199, 299)
    }
    read, copy_out = [], Folder.copy_out
    monkeypatch.setattr(
        Folder, "copy_out", lambda self, name, target: (read.append(name), copy_out(self, name, target))[1]
    )
    write_clone_manifest(manifest, COUNT, write_audio(tmp_path / "new.wav", piano(1)))
    assert run_transcribe(manifest, corpus) == 0
    assert {name for name in read if name.startswith(("records/", "midi/"))} == {"records/new.json", "midi/new.mid"}
    assert len(metadata(corpus)) == COUNT + 1


def test_damage_is_found_even_with_the_old_size_and_time_of_modification(large, capsys):
    manifest, corpus = large
    for name in ("notes/0000007.parquet", "records/0000008.json"):
        state = (corpus / name).stat()
        (corpus / name).write_bytes(bytes(state.st_size))
        os.utime(corpus / name, ns=(state.st_atime_ns, state.st_mtime_ns))
    (corpus / "midi/0000009.mid").unlink()
    (corpus / "records/0000010.json").unlink()
    assert todo(manifest, corpus, capsys) == ["0000007", "0000008", "0000009", "0000010"]
    assert run_command("verify", corpus) == 3
    assert "damaged\tnotes/0000007.parquet" in capsys.readouterr().out


def test_the_index_is_safe_to_delete_or_damage(large):
    manifest, corpus = large
    made, (part,) = contents(corpus), (corpus / "index").iterdir()
    for spoil in (part.unlink, lambda: part.write_bytes(made[f"index/{part.name}"][::-1])):
        spoil()
        assert run_transcribe(manifest, corpus) == 0
        assert contents(corpus) == made


def test_outputs_are_on_the_disk_before_the_index_vouches_for_them(large, monkeypatch):
    manifest, corpus = large
    shutil.rmtree(corpus / "index")
    was_indexed = []
    monkeypatch.setattr(os, "sync", lambda: was_indexed.append((corpus / "index").exists()))
    assert run_transcribe(manifest, corpus) == 0
    assert was_indexed == [False]


def test_a_resume_in_a_bucket_makes_a_request_for_each_thousand_files(
    example_corpus, tmp_path, new_prefix, monkeypatch
):
    from botocore.httpsession import URLLib3Session

    bucket, count = Folder(new_prefix("s3")), 60
    bucket.write("corpus.json", (example_corpus / "corpus.json").read_bytes())
    clone_records(example_corpus, range(count), bucket.write)
    more = [write_audio(tmp_path / f"{name}.wav", piano(1, index)) for index, name in enumerate("ab")]
    manifest = write_clone_manifest(tmp_path / "pieces.csv", count, *more)
    assert run_transcribe(manifest, bucket.root, "--end_index", count + 1) == 0
    assert run_transcribe(manifest, bucket.root, "--begin_index", count + 1) == 0
    assert pq.read_table(pa.BufferReader(bucket.read("metadata.parquet")))["status"].to_pylist() == ["done"] * (
        count + 2
    )

    requests, send = [], URLLib3Session.send
    monkeypatch.setattr(
        URLLib3Session, "send", lambda self, request: (requests.append(request.url), send(self, request))[1]
    )
    assert run_transcribe(manifest, bucket.root) == 0
    assert len(requests) < 36 and not any("/records/" in url for url in requests)


def test_the_search_on_disk_finds_what_the_one_in_memory_does(monkeypatch):
    monkeypatch.setattr(duplicate_search, "_VALUES_PER_SLICE", 1000)
    rng = np.random.default_rng(0)
    performances = [
        np.stack([rng.choice(20_000, 160, replace=False), rng.integers(9**6, size=160)], 1) for _ in range(70)
    ]
    marks = [performances[index][: rng.choice([0, 120, 160, 160])] for index in rng.integers(70, size=100)]
    wanted = find_duplicates([Recording(f"{rank:03}", 1, own.ravel().tolist()) for rank, own in enumerate(marks)])
    pieces = [(ranks, [marks[rank].tobytes() for rank in ranks]) for ranks in np.split(rng.permutation(100), 4)]
    found = duplicate_search.find_originals(pieces, 100)
    assert {f"{rank:03}": f"{first:03}" for rank, first in enumerate(found) if first != rank} == wanted != {}


def test_the_report_lists_the_rows_most_worth_a_look(example_corpus):
    folder, info = open_corpus(str(example_corpus))
    table = pq.read_table(example_corpus / "metadata.parquet").take(np.arange(30_000) % 3)
    changes = {"id": [f"{'<é>' * 60}{index}" for index in range(30_000)], "estimated_f1": np.linspace(0.9, 0.1, 30_000)}
    for name, column in changes.items():
        table = table.set_column(table.column_names.index(name), name, pa.array(column))
    page = corpus_report(table, info, [], lambda name: None)
    assert len(page.encode()) < 10e6
    assert "<strong>30,000</strong>" in page and '29999"' in page and 'u003e0"' not in page
    query = (
        page.partition("<code>")[2].partition("</code>")[0].replace("metadata.parquet", folder.path("metadata.parquet"))
    )
    assert len(duckdb.sql(query).fetchall()) == 3


def test_a_sharded_export_resumes_and_hugging_face_loads_it(large, tmp_path, monkeypatch):
    corpus, output, write_shard, written = large[1], tmp_path / "export", shards.write_shard, []
    command = ("export", corpus, "--shard_mb", 0.4, "--output", output)

    def interrupted(shard, *rest):
        written.append(shard.path("midi"))
        for index, _ in enumerate(write_shard(shard, *rest)):
            if len(written) == 3 and index == 2:
                raise KeyboardInterrupt
            yield

    monkeypatch.setattr("pipelines.export_subset.write_shard", interrupted)
    assert (run_command(*command), run_command(*command)) == (130, 0)
    assert [path for path, times in Counter(written).items() if times > 1] == [written[2]]
    assert run_command(*command, "--where", "split = 'test'") == 2

    rows = metadata(output)
    archive, _, member = rows["0000005"]["midi_path"].rpartition("/")
    with tarfile.open(output / archive) as opened:
        assert opened.extractfile(member).read() == (corpus / "midi/0000005.mid").read_bytes()
    assert shards.member_name("Op. 9%", "mid") == "Op%2E 9%25.mid"

    for name, value in {
        "HF_HUB_OFFLINE": "1",
        "HF_HUB_DISABLE_TELEMETRY": "1",
        "HF_HOME": str(tmp_path / "hf"),
    }.items():
        monkeypatch.setenv(name, value)
    from datasets import load_dataset

    assert len(load_dataset(str(output))["train"]) == COUNT
    notes, midi = load_dataset(str(output), "notes"), load_dataset("webdataset", data_dir=str(output / "midi"))
    for split in ("train", "validation", "test"):
        own = [name for name, row in rows.items() if row["split"] == split]
        assert [sample["json"]["id"] for sample in midi[split]] == own
        assert list(dict.fromkeys(notes[split]["id"])) == own
    assert len(list(output.glob("notes/train-*"))) > 1
