import logging
import re
import shutil
import sys
from dataclasses import replace

import numpy as np
import pyarrow.parquet as pq
import pytest
import torch

import piano_corpus
from formats.midi import midi_bytes
from model.releases.inference import with_sounding_ends
from pipelines.one_file import transcription
from tests.support import EXAMPLES, ROOT, piano, run_evaluate, start_program, write_audio, write_manifest
from tests.web import Reply

MINUET = EXAMPLES / "audio/petzold_minuet.mp3"


def python_blocks(page):
    return re.findall(r"(?ms)^```python\n(.*?)^```", (ROOT / page).read_text())


def host_state():
    root = logging.getLogger()
    return list(root.handlers), root.level, sys.getswitchinterval(), list(sys.path)


def test_the_documented_examples_run_and_leave_the_host_alone(tmp_path, monkeypatch, example_corpus):
    shutil.copytree(EXAMPLES, tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(logging.getLogger(), "handlers", [])
    before, names = host_state(), {}
    for block in [*python_blocks("docs/api.md"), *python_blocks("README.md")]:
        exec(block, names)
    assert host_state() == before
    wanted = (example_corpus / "midi/petzold_minuet.mid").read_bytes()
    assert (tmp_path / "minuet.mid").read_bytes() == wanted
    assert (tmp_path / "corpus/midi/petzold_minuet.mid").read_bytes() == wanted
    assert midi_bytes(names["corpus"]["petzold_minuet"]) == wanted
    assert list(names["performance"].to_dataframe()) == ["onset", "offset", "pitch", "velocity", "confidence"]


def test_every_exported_name_exists():
    for name in piano_corpus.__all__:
        assert getattr(piano_corpus, name).__name__ == name


def test_a_path_a_url_and_samples_give_the_same_notes(tmp_path, compact, site):
    samples = piano(2, rate=44_100)
    path = write_audio(tmp_path / "take.wav", samples, 44_100, "pcm_f32le")
    wanted = piano_corpus.transcribe(path, model=compact)
    assert len(wanted.notes) > 3
    url = site.serve("/take.wav", Reply(path.read_bytes()))
    pairs = [(samples, 44_100)], [(44_100, (samples * 32_767).astype(np.int16))]
    for arguments in ([url], [samples, 44_100], *pairs, [np.stack([samples, samples]), 44_100]):
        found = piano_corpus.transcribe(*arguments, model=compact)
        assert found.notes.pitch.tolist() == wanted.notes.pitch.tolist()
        np.testing.assert_allclose(found.notes.onset, wanted.notes.onset, atol=1e-3)


@pytest.mark.parametrize(
    ("samples", "rate", "message"),
    [
        ([0, 20_000, -32_768], 16_000, "too small for int64"),
        (np.array([0, 20_000, -32_768], np.int32), 16_000, "too small for int32"),
        (np.zeros(9), 44.1, "give it in Hz"),
    ],
)
def test_samples_that_would_be_misread_are_refused(compact, samples, rate, message):
    with pytest.raises(ValueError, match=message):
        piano_corpus.transcribe(samples, rate, model=compact)


def test_load_model_takes_the_keyword_of_the_other_functions_and_a_torch_device(monkeypatch):
    monkeypatch.setattr(transcription, "load_transcriber", lambda settings: (settings.model, settings.device))
    assert piano_corpus.load_model(model="compact", device=torch.device("cpu")) == ("compact", "cpu")
    with pytest.raises(piano_corpus.UsageError, match="Two models"):
        piano_corpus.load_model("transkun", model="compact")


def test_an_excerpt_cuts_both_kinds_of_offset():
    played = piano_corpus.Performance(piano_corpus.Notes.of([1, 2], [1.5, 4], [60, 62], [64, 64]))
    pedalled = with_sounding_ends(replace(played, pedals=piano_corpus.Pedals.of([1.2], [5])))
    notes = pedalled.within(1, 3).notes
    assert notes.offset.tolist() == notes.sounding_offset.tolist() == [2, 2]
    assert notes.key_release.tolist() == [0.5, 2]


def test_a_truncated_file_warns(tmp_path, compact):
    path = write_audio(tmp_path / "take.wav", piano(2))
    path.write_bytes(path.read_bytes()[:30_000])
    with pytest.warns(UserWarning, match="take.wav"):
        assert len(piano_corpus.transcribe(path, model=compact).notes)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: piano_corpus.transcribe(np.zeros(9), model="compact"), ValueError, "need their rate"),
        (lambda: piano_corpus.transcribe((np.zeros(9), 8000), 16_000), ValueError, "Two sample rates"),
        (lambda: piano_corpus.transcribe(MINUET, "compact"), ValueError, "write model="),
        (lambda: piano_corpus.transcribe([MINUET, MINUET]), ValueError, "takes one recording"),
        (lambda: piano_corpus.transcribe("", model="compact"), piano_corpus.RecordingError, "path is empty"),
        (lambda: piano_corpus.transcribe(MINUET, model=None), piano_corpus.UsageError, "result of load_model"),
        (lambda: piano_corpus.build_corpus(MINUET, "a.mid", model="compact"), piano_corpus.UsageError, "is a folder"),
        (lambda: piano_corpus.Notes.of([0], [1, 2], [60], [64]), ValueError, "equal lengths"),
        (lambda: piano_corpus.Pedals.of([0], [1, 2]), ValueError, "equal lengths"),
        (lambda: piano_corpus.transcribe(None), ValueError, "not NoneType"),
        (lambda: piano_corpus.transcribe(MINUET, model="compcat"), piano_corpus.UsageError, "mean compact"),
        (lambda: piano_corpus.transcribe(MINUET, devise="cpu"), piano_corpus.UsageError, "mean device"),
        (lambda: piano_corpus.transcribe(MINUET, plan=True), piano_corpus.UsageError, "applies to a corpus"),
        (lambda: piano_corpus.load_model("compact", onset_threshold=2), piano_corpus.UsageError, "onset_threshold"),
        (lambda: piano_corpus.build_corpus("absent.csv"), piano_corpus.UsageError, "No such manifest"),
        (lambda: piano_corpus.build_corpus(MINUET, modle="compact"), piano_corpus.UsageError, "mean --model"),
        (lambda: piano_corpus.build_corpus(MINUET, help=True), piano_corpus.UsageError, "help"),
        (lambda: piano_corpus.open_corpus(EXAMPLES), piano_corpus.UsageError, "not a corpus"),
        (lambda: piano_corpus.score(MINUET, MINUET), piano_corpus.RecordingError, "MIDI"),
        (lambda: piano_corpus.Performance().save("take.mp3"), ValueError, "ends in .mid"),
    ],
)
def test_a_mistake_raises_an_exception_that_names_it(tmp_path, monkeypatch, call, error, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(error, match=message):
        call()
    assert not list(tmp_path.iterdir())


def test_a_loaded_model_refuses_options_that_it_would_ignore(compact):
    with pytest.raises(piano_corpus.UsageError, match="Give offsets to load_model"):
        piano_corpus.transcribe(MINUET, model=compact, offsets="key_release")


def test_a_failed_recording_is_a_warning_and_a_row(tmp_path):
    write_audio(tmp_path / "good.wav", piano(1))
    manifest = write_manifest(tmp_path / "pieces.csv", ["good.wav", "absent.wav"])
    piano_corpus.build_corpus(manifest, tmp_path / "out", plan=True)
    assert not (tmp_path / "out").exists()
    with pytest.warns(UserWarning, match="not transcribed"):
        flags = {"model": "compact", "append": True, "split_by": ["work", "id"], "runner": "DirectRunner"}
        corpus = piano_corpus.build_corpus(manifest, tmp_path / "out", **flags)
    assert corpus.metadata["status"].tolist() == ["done", "failed"]
    assert list(corpus) == ["good"]
    assert "absent" not in corpus
    assert corpus.notes(where="false").empty
    with pytest.raises(KeyError, match="mean good"):
        corpus["god"]


def test_a_released_corpus_opens():
    corpus = piano_corpus.open_corpus(ROOT / "tests/fixtures/corpus_v1/corpus")
    assert len(corpus.notes()) == len(corpus["elise"].notes) == 18
    assert len(corpus.pedals()) == 2


@pytest.mark.parametrize("extension", ["both", "reference", "none"])
def test_score_gives_the_evaluations_figures(tmp_path, example_corpus, extension):
    flags = ["--estimates", example_corpus / "midi/bach_prelude.mid", "--pedal_extension", extension]
    reference = EXAMPLES / "audio/bach_prelude.mid"
    assert run_evaluate(reference, tmp_path, *flags) == 0
    (row,) = pq.read_table(tmp_path / "scores.parquet").to_pylist()
    scores = piano_corpus.score(reference, flags[1], pedal_extension=extension)
    assert scores == pytest.approx({name: row[name] for name in scores})


def run_script(folder, code):
    (folder / "study.py").write_text(code)
    return start_program("study", cwd=folder, environment={"PYTHONPATH": str(ROOT)}).communicate()[0]


@pytest.mark.parametrize("users_file", ["model/__init__.py", "transforms.py", "pipelines/__init__.py"])
@pytest.mark.parametrize("is_imported", [False, True])
def test_a_users_package_that_hides_ours_is_named_and_kept(tmp_path, users_file, is_imported):
    name = re.match(r"\w+", users_file)[0]
    (tmp_path / users_file).parent.mkdir(exist_ok=True)
    (tmp_path / users_file).write_text("OWNER = 'user'")
    code = f"""
import piano_corpus{f", {name}" if is_imported else ""}
try:
    piano_corpus.transcribe
except ImportError as error:
    print(error)
import {name}
print({name}.OWNER)
"""
    message, owner = run_script(tmp_path, code).splitlines()
    assert f"Your {tmp_path / name}" in message
    assert f"hides piano-corpus's own package '{name}'" in message
    assert owner == "user"


def test_reading_needs_neither_beam_nor_torch_and_a_folder_of_checkpoints_is_no_clash(tmp_path, example_corpus):
    (tmp_path / "model").mkdir()
    code = f"""
import sys, piano_corpus
played = piano_corpus.open_corpus({str(example_corpus)!r})["bach_prelude"]
print(piano_corpus.score(played, played)["note_f1"], "<iframe" in played._repr_html_())
print({{"torch", "apache_beam"}} & set(sys.modules))
"""
    assert run_script(tmp_path, code) == "1.0 True\nset()\n"
