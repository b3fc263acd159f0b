"""Corpora of cloned records, large enough to have an index."""

import errno
import os
import shutil

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from benchmarks.cloned_corpus import clone_records, write_clone_manifest
from formats.pages.corpus_report import corpus_report
from pipelines.corpus.open_corpus import open_corpus
from pipelines.index.record_index import RecordIndex
from tests.support import contents, metadata, piano, run_command, run_transcribe, write_audio
from transforms.storage.folder import Folder
from transforms.storage.record_store import RecordStore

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
    rows = (line.split("\t") for line in capsys.readouterr().out.splitlines())
    return [name for name, _, state, *_ in rows if state == "todo"]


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
    results = {name for name in read if name.startswith(("records/", "midi/"))}
    assert results == {"records/new.started", "records/new.json", "midi/new.mid"}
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
    synced, fsync = set(), os.fsync
    monkeypatch.delattr(os, "sync")

    def note(descriptor):
        if not (corpus / "index").exists():
            synced.add(os.fstat(descriptor).st_ino)
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", note)
    assert run_transcribe(manifest, corpus) == 0
    assert {path.stat().st_ino for kind in ("records", "midi", "notes") for path in (corpus / kind).iterdir()} <= synced


def test_parts_are_merged_where_an_open_file_cannot_be_deleted(example_corpus, tmp_path, monkeypatch):
    """As on Windows. The ninth run merges the small parts, while another launcher has the first one open."""
    corpus = shutil.copytree(example_corpus, tmp_path / "corpus")
    store, opened, open_part = RecordStore(Folder(str(corpus))), [], RecordIndex._open
    monkeypatch.setattr("pipelines.index.record_index._FEWEST_INDEXED", 0)
    monkeypatch.setattr(RecordIndex, "_open", lambda *given: opened.append(open_part(*given)) or opened[-1])

    def unless_open(function):
        def call(*paths, **options):
            if any(not file.closed and file.name == str(paths[-1]) for file in opened):
                raise PermissionError(errno.EACCES, "The file is being used by another process")
            return function(*paths, **options)

        return call

    for name in ("unlink", "replace"):
        monkeypatch.setattr(os, name, unless_open(getattr(os, name)))

    def run(number):
        clone_records(example_corpus, range(number, number + 1), store.folder.write)
        index = RecordIndex(store)
        index.refresh()
        index.save()
        ids = index.table(["id"])["id"].to_pylist()
        index.close()
        assert sorted(ids) == sorted(path.stem for path in (corpus / "records").iterdir())
        return {path.name for path in (corpus / "index").iterdir()}

    # This launcher will save the very part that the first run saves, and that the other launcher holds.
    clone_records(example_corpus, range(1), store.folder.write)
    twin, other = RecordIndex(store), RecordIndex(store)
    twin.refresh()
    first = RecordIndex(store)
    first.refresh()
    first.save()
    first.close()
    other.refresh()
    twin.save()
    twin.close()
    (held,) = (path.name for path in (corpus / "index").iterdir())

    parts = [run(number) for number in range(1, 9)]
    assert [len(names) for names in parts] == [2, 3, 4, 5, 6, 7, 8, 2] and held in parts[-1]
    other.close()
    later = [run(number) for number in range(9, 17)]
    assert held not in later[-1]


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
