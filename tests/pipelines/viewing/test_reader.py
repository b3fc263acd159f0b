"""Reading a corpus, its exports and a bucket through one view."""

import shutil
import subprocess
import sys

import numpy as np
import pyarrow.parquet as pq
import pytest

from formats.corpus.metadata import SCHEMA
from formats.errors import UsageError
from pipelines.corpus.reader import CorpusReader, UnknownId
from tests.support import EXAMPLES, PIECES, ROOT, run_command


@pytest.mark.parametrize("layout", ["corpus", "flat", "sharded"])
def test_every_layout_gives_the_same_events(example_corpus, tmp_path, layout):
    if layout != "corpus":
        flags = ["--shard_mb", 1] if layout == "sharded" else []
        assert run_command("export", example_corpus, "--output", tmp_path / "export", *flags) == 0
    reader = CorpusReader.open(str(example_corpus if layout == "corpus" else tmp_path / "export"))
    assert sorted(reader.rows_where()["id"].to_pylist()) == list(PIECES)
    assert reader.rows_with_ids([*PIECES[::-1], PIECES[0]])["id"].to_pylist() == list(PIECES[::-1])
    for name in PIECES:
        rows = reader.rows_where(f"id = '{name}'")
        notes, pedals = (pq.read_table(example_corpus / f"{kind}/{name}.parquet") for kind in ("notes", "pedals"))
        assert reader.notes(rows).to_pylist() == notes.to_pylist()
        assert reader.pedals(rows).to_pylist() == pedals.to_pylist()
        assert np.array_equal(reader.performance(name).notes.onset, notes["onset"])
    assert reader.notes(reader.rows_where("false")).shape == (0, 6)
    places = {name: place.location for name, place in reader.audio_places(PIECES[:1]).items()}
    assert places == ({PIECES[0]: str(EXAMPLES / f"audio/{PIECES[0]}.mp3")} if layout == "corpus" else {})


def test_an_old_corpus_and_what_it_lacks(tmp_path):
    corpus = shutil.copytree(ROOT / "tests/fixtures/corpus_v1/corpus", tmp_path / "corpus")
    reader = CorpusReader.open(str(corpus))
    assert set(SCHEMA.names) <= set(reader.metadata().column_names)
    assert len(reader.performance("elise").notes) == reader.rows_where("agreement_f1 IS NULL")["note_count"][0].as_py()
    with pytest.raises(UnknownId, match=r"no row with the id 'elisa'. Did you mean elise"):
        reader.performance("elisa")
    with pytest.raises(UsageError, match=r"has no transcription. Its status is failed"):
        reader.performance("text")
    (corpus / "notes/elise.parquet").write_bytes(b"PAR1")
    with pytest.raises(UsageError, match=r"elise.parquet is missing or damaged"):
        reader.performance("elise")


def test_the_reader_imports_no_heavy_library():
    code = "import sys, pipelines.corpus.reader; assert not {'torch', 'apache_beam', 'av'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True)
