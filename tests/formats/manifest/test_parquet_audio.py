"""Parquet manifests in the Hugging Face audio layout."""

import gzip
import io

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from formats.errors import RecordingError, UsageError
from formats.manifest.sources import EmbeddedAudio, embedded_audio
from pipelines.corpus.read_manifest import read_manifest
from tests.support import metadata, piano, record_times, redone, run_transcribe, write_audio
from transforms.storage.embedded_audio import copy_embedded
from transforms.storage.folder import Folder


def write(path, columns, **options):
    path.parent.mkdir(exist_ok=True)
    pq.write_table(pa.table(columns), path, **options)
    return str(path)


def cells(*pairs):
    return [{"bytes": content, "path": path} for content, path in pairs]


def contents(manifest):
    """Each row's embedded bytes, or else its location."""
    found = []
    for row in read_manifest(manifest).rows:
        target = io.BytesIO()
        if embedded := embedded_audio(row.source.location):
            copy_embedded(embedded, (), target)
        found.append(target.getvalue() or row.source.location)
    return found


@pytest.mark.parametrize("options", [{}, {"row_group_size": 2}, {"write_statistics": False}])
def test_rows_hold_their_audio_or_point_to_it(tmp_path, options):
    sound = [*cells((b"a", "x/a.wav"), (b"b", "../a.wav"), (b"c", None), (None, "d.wav"), (None, None)), None]
    columns = {"cover": cells((b"?", "a.png")) * 6, "my/sound": sound, "file": ["/elsewhere/a.wav"] * 6}
    manifest = write(tmp_path / "set.parquet", columns, **options)
    assert contents(manifest) == [b"a", b"b", b"c", str(tmp_path / "d.wav"), "", ""]
    read = read_manifest(manifest)
    assert [row.source.stem for row in read.rows[:4]] == ["a", "a", "set-2", "d"]
    assert [row.verdict.reason for row in read.rows[4:]] == ["no_source"] * 2
    assert set(read.table.data.schema.types) == {pa.string()}


def test_a_folder_of_shards_and_a_plain_binary_column(tmp_path):
    first, second = bytes(range(256)) * 20, bytes(range(128)) * 40
    write(tmp_path / "data/train-0.parquet", {"audio": [first]})
    write(tmp_path / "data/train-1.parquet", {"audio": cells((second, None), (None, "c.wav")), "title": ["B", "C"]})
    write(tmp_path / "other.parquet", {"id": ["a"]})
    assert contents(str(tmp_path)) == [first, second, str(tmp_path / "data/c.wav")]


@pytest.mark.parametrize("scheme", ["s3", "gs"])
def test_a_file_in_a_bucket(tmp_path, new_prefix, scheme):
    folder = Folder.at(new_prefix(scheme))
    folder.copy_in("a.parquet", write(tmp_path / "a.parquet", {"audio": cells((b"a", "a.wav"), (None, "b.wav"))}))
    assert contents(folder.path("a.parquet")) == [b"a", folder.path("b.wav")]


def test_the_audio_is_not_read_for_the_manifest(tmp_path):
    sound = cells(*((np.random.default_rng(row).bytes(50_000), f"{row}.wav") for row in range(8)))
    path = tmp_path / "a.parquet"
    write(path, {"audio": sound}, row_group_size=2)
    data = bytearray(path.read_bytes())
    start = pq.read_metadata(path).row_group(1).column(0).dictionary_page_offset
    data[start : start + 1000] = b"\xff" * 1000
    path.write_bytes(data)
    assert len(read_manifest(str(path)).rows) == 8
    for row, reason in ((2, "unreadable"), (8, "not_found")):
        with pytest.raises(RecordingError) as raised:
            copy_embedded(EmbeddedAudio(str(path), "audio", row), (), io.BytesIO())
        assert raised.value.reason == reason
    copy_embedded(EmbeddedAudio(str(path), "audio", 5), (), target := io.BytesIO())
    assert target.getvalue() == sound[5]["bytes"]


def test_what_cannot_be_used_says_why(tmp_path):
    manifest = write(tmp_path / "a.parquet", {"left": cells((b"l", "l.wav")), "right": cells((b"r", "r.wav"))})
    with pytest.raises(UsageError, match="'left' and 'right' could each be the source"):
        read_manifest(manifest)
    assert read_manifest(manifest, source_column="Right").rows[0].source.stem == "r"
    for cell in (cells((b"a", "a.wav")), {"array": [0.5], "sampling_rate": 8000}):
        with pytest.raises(UsageError, match="'takes' holds lists"):
            read_manifest(write(tmp_path / "b.parquet", {"takes": [cell]}))
    (tmp_path / "a.gz").write_bytes(gzip.compress((tmp_path / "a.parquet").read_bytes()))
    with pytest.raises(UsageError, match="Unpack it"):
        read_manifest(str(tmp_path / "a.gz"), source_column="left")


def test_embedded_audio_is_transcribed_and_redone_only_when_it_changes(tmp_path):
    one, two, three = (write_audio(tmp_path / "a.flac", piano(seconds)).read_bytes() for seconds in (1, 2, 3))
    output, manifest = tmp_path / "out", tmp_path / "set.parquet"
    write(manifest, {"audio": cells((one, "a.flac"), (two, "b.flac"), (b"<html>", "c.wav")), "title": list("ABC")})
    assert run_transcribe(manifest, output) == 3
    found = {name: (row["duration_s"], row["reason"], row["title"]) for name, row in metadata(output).items()}
    assert found == {"a": (1, None, "A"), "b": (2, None, "B"), "c": (None, "not_audio", "C")}

    before = record_times(output)
    write(manifest, {"audio": cells((one, "a.flac"), (three, "b.flac")), "title": ["Aria", "B"]})
    assert run_transcribe(manifest, output) == 0
    assert (redone(output, before), metadata(output)["b"]["duration_s"]) == ({"b"}, 3)
