import io
import json
import shutil
from dataclasses import replace

import mido
import pandas as pd
import pytest

from formats.midi import midi_bytes, read_midi
from tests.support import (
    EXAMPLES,
    PIECES,
    ROOT,
    performance,
    run_evaluate,
    run_transcribe,
    write_manifest,
)

TABLE = EXAMPLES / "references.csv"


def summary(output):
    return json.loads((output / "summary.json").read_text())


def write_estimates(folder, change):
    (folder / "audio").mkdir(parents=True, exist_ok=True)
    for name in PIECES:
        (folder / f"audio/{name}.midi").write_bytes(midi_bytes(change(read_midi(EXAMPLES / f"audio/{name}.mid"))))
    return folder


def test_a_model_with_groups_and_a_sweep(tmp_path, capsys, compact):
    assert run_evaluate(TABLE, tmp_path, "--model", "compact", "--group_by", "canonical_composer", "--sweep") == 0
    result, scores = summary(tmp_path), pd.read_parquet(tmp_path / "scores.parquet")
    overall, (low, high) = result["overall"], result["intervals"]["note_f1"]
    assert 0.9 < low <= overall["note_f1"] == pytest.approx(scores.note_f1.mean())
    assert overall["note_f1"] <= high
    assert (result["pieces_scored"], result["pieces_with_pedal"], result["quoted"]) == (3, 2, {})
    assert result["groups"]["Christian Petzold"]["overall"]["pedal_f1"] is None
    swept = {point["value"]: point for point in result["sweep"] if point["setting"] == "onset_threshold"}
    assert swept[compact.decoding.onset_threshold]["note_f1"] == pytest.approx(overall["note_f1"])
    assert swept[0.05]["note_precision"] < swept[0.6]["note_precision"]
    assert f"{100 * overall['note_f1']:.2f}" in capsys.readouterr().out


def test_a_folder_of_pairs_needs_no_table(tmp_path):
    estimates = write_estimates(tmp_path / "same", lambda played: played) / "audio"
    assert run_evaluate(EXAMPLES / "audio", tmp_path / "out", "--estimates", estimates) == 0
    assert (summary(tmp_path / "out")["pieces_scored"], summary(tmp_path / "out")["overall"]["note_f1"]) == (3, 1)


def test_late_estimates_in_a_maestro_folder_with_a_json_table(tmp_path):
    shutil.copytree(EXAMPLES / "audio", tmp_path / "maestro/audio")
    pd.read_csv(TABLE).to_json(tmp_path / "maestro/maestro-v3.0.0.json")
    estimates = write_estimates(tmp_path / "late", lambda played: played.retimed(shift=12 / 768))
    assert run_evaluate(tmp_path / "maestro", tmp_path / "out", "--estimates", estimates) == 0
    overall = summary(tmp_path / "out")["overall"]
    assert (
        [overall[f"onset_{ms}ms_f1"] for ms in (10, 20)] == [overall[f"offset_{ms}ms_f1"] for ms in (10, 20)] == [0, 1]
    )
    assert (overall["note_offset_velocity_f1"], overall["pedal_f1"]) == (1, 1)
    assert overall["onset_error_ms"] == pytest.approx(15.625)


def test_pedal_extension_is_a_recorded_choice(tmp_path):
    estimates = write_estimates(tmp_path / "sounding", lambda played: played.extended_by_pedal())
    scores = {}
    for extension in ("both", "none"):
        assert run_evaluate(TABLE, tmp_path / "out", "--estimates", estimates, "--pedal_extension", extension) == 0
        assert summary(tmp_path / "out")["pedal_extension"] == extension
        scores[extension] = summary(tmp_path / "out")["overall"]["note_offset_f1"]
    assert scores["none"] < 0.7 < scores["both"] == 1


def test_failures_are_listed_and_a_second_run_does_only_them(tmp_path, capsys):
    estimates = write_estimates(tmp_path / "estimates", lambda played: performance())
    (estimates / "audio/bach_prelude.midi").unlink()
    (estimates / "audio/petzold_minuet.midi").write_text("junk")
    assert run_evaluate(TABLE, tmp_path / "out", "--estimates", estimates) == 3
    result = summary(tmp_path / "out")
    assert [piece["reason"] for piece in result["failures"]] == ["missing_estimate", "unreadable_estimate"]
    assert (result["pieces_scored"], result["pieces_failed"], result["overall"]["note_f1"]) == (1, 2, 0)
    assert "INCOMPLETE: 2 pieces" in capsys.readouterr().out
    (kept,) = (tmp_path / "out").glob("score_records/*/beethoven*")
    written = kept.stat().st_mtime_ns
    for name in ("bach_prelude", "petzold_minuet"):
        shutil.copy(EXAMPLES / f"audio/{name}.mid", estimates / "audio")
    assert run_evaluate(TABLE, tmp_path / "out", "--estimates", estimates) == 0
    assert summary(tmp_path / "out")["overall"]["note_f1"] == pytest.approx(2 / 3)
    assert kept.stat().st_mtime_ns == written


def test_missing_or_cut_audio_is_not_scored(tmp_path):
    shutil.copytree(EXAMPLES, tmp_path / "set")
    (tmp_path / "set/audio/bach_prelude.mp3").unlink()
    (tmp_path / "set/audio/beethoven_fuer_elise.mid").unlink()
    cut = tmp_path / "set/audio/petzold_minuet.mp3"
    cut.write_bytes(cut.read_bytes()[:20_000])
    assert run_evaluate(tmp_path / "set/references.csv", tmp_path / "out", "--model", "compact") == 3
    result = summary(tmp_path / "out")
    assert [piece["reason"] for piece in result["failures"]] == ["not_found", "missing_reference", "truncated"]
    assert result["overall"]["note_f1"] is None


@pytest.mark.parametrize("name", ["maestro-v2.0.0.csv", "maestro-v3.0.0.json"])
def test_the_papers_figures_are_quoted_on_maestros_test_split(shared_data, tmp_path, capsys, name):
    assert run_evaluate(shared_data / "manifests" / name, tmp_path / "out", "--estimates", tmp_path) == 3
    assert summary(tmp_path / "out")["quoted"]["Kong et al."]["note_f1"] == 0.9672
    for text in (capsys.readouterr().out, (tmp_path / "out/scores.html").read_text()):
        assert "Adversarial Onsets and Frames (quoted)" in text


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--split", "tset"], "Did you mean test?"),
        (["--group_by", "splt"], "Did you mean split?"),
        (["--estimates", "absent"], "No such folder of estimates"),
        (["--estimates", EXAMPLES, "--model", "compact"], "cannot go with --model"),
        (["--dataset", EXAMPLES / "pieces.csv"], "no midi_filename column"),
        (["--dataset", EXAMPLES.parent / "docs"], "Name the table itself"),
    ],
)
def test_mistakes(tmp_path, capsys, flags, message):
    assert run_evaluate(TABLE, tmp_path, *flags) == 2
    assert message in capsys.readouterr().err


def test_two_midi_files_or_two_folders_need_no_audio(tmp_path):
    for side, name in (("true", "a.MID"), ("true", "deep/b.midi"), ("found", "a.mid"), ("found", "deep/b.MID")):
        (tmp_path / side / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(EXAMPLES / "audio/bach_prelude.mid", tmp_path / side / name)
    for reference, estimate, count in (("true", "found", 2), ("true/a.MID", "found/deep/b.MID", 1)):
        assert run_evaluate(tmp_path / reference, tmp_path / "out", "--estimates", tmp_path / estimate) == 0
        result = summary(tmp_path / "out")
        assert (result["pieces_scored"], result["overall"]["note_offset_f1"], result["misaligned"]) == (count, 1, [])


def copy_examples(folder, names):
    for name, example in names.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(EXAMPLES / "audio" / (PIECES[example] + name[name.rfind(".") :]), folder / name)


def test_audio_and_midi_side_by_side_with_a_tools_estimates(tmp_path, capsys):
    files = {
        "audio/a.mp3": 0,
        "audio/a_2.mp3": 1,
        "audio/b.mp3": 2,
        "midi/a.mid": 0,
        "midi/a_2.mid": 1,
        "midi/b.mid": 2,
    }
    estimates = {"a_basic_pitch.mid": 0, "a_2_basic_pitch.mid": 1, "b_basic_pitch.mid": 2, "b_transkun.mid": 2}
    copy_examples(tmp_path / "set", files)
    copy_examples(tmp_path / "set/found", estimates)
    (tmp_path / "set/about.csv").write_text("title\nA\n")
    assert run_evaluate(tmp_path / "set", tmp_path / "out", "--estimates", tmp_path / "set/found") == 3
    result = summary(tmp_path / "out")
    assert (result["pieces"], result["pieces_scored"], result["overall"]["note_f1"]) == (3, 2, 1)
    assert [piece["reason"] for piece in result["failures"]] == ["ambiguous_estimate"]
    assert "'b_basic_pitch.mid' or 'b_transkun.mid'" in capsys.readouterr().out

    copy_examples(tmp_path / "set", {"labels/b.mid": 2})
    assert run_evaluate(tmp_path / "set", tmp_path / "out", "--model", "compact") == 2
    assert "'audio/b.mp3': 'labels/b.mid' or 'midi/b.mid'?" in capsys.readouterr().err


def test_estimates_beside_the_references_and_named_after_the_audio(tmp_path):
    copy_examples(tmp_path / "set", {"a.mp3": 0, "a.mid": 0, "a_basic_pitch.mid": 1})
    table = write_manifest(tmp_path / "set.csv", [("take.mp3", "set/a.mid")], ("audio_filename", "midi_filename"))
    copy_examples(tmp_path / "found", {"take.mp3.mid": 1})
    for dataset, estimates in ((tmp_path / "set", "set"), (table, "found")):
        assert run_evaluate(dataset, tmp_path / "out", "--estimates", tmp_path / estimates) == 0
        assert summary(tmp_path / "out")["pieces"] == 1
        assert summary(tmp_path / "out")["overall"]["note_f1"] < 0.2


def test_transcriptions_are_not_taken_for_references(tmp_path, capsys):
    copy_examples(tmp_path / "flat", {"a.mid": 0, "a_basic_pitch.mid": 1})
    copy_examples(tmp_path / "set", {"audio/a.mp3": 0, "midi/a.mid": 0, "one/a_mt3.mid": 1, "two/a_other.mid": 1})
    for dataset, estimates, name in (("flat", "flat", "a_basic_pitch.mid"), ("set", "set/one", "a_mt3.mid")):
        assert run_evaluate(tmp_path / dataset, tmp_path / "out", "--estimates", tmp_path / estimates) == 0
        assert list(pd.read_parquet(tmp_path / "out/scores.parquet").estimate_path) == [
            str(tmp_path / estimates / name)
        ]
    assert run_evaluate(tmp_path / "set/midi", tmp_path / "out", "--estimates", tmp_path / "set/midi") == 0
    assert "scored against themselves" in capsys.readouterr().err

    copy_examples(tmp_path / "set", {"audio/b.mp3": 1, "midi/b.mid": 1, "audio/a.mid": 1})
    assert run_evaluate(tmp_path / "set", tmp_path / "out", "--model", "compact") == 2
    assert "'audio/a.mid' or 'midi/a.mid'" in capsys.readouterr().err


def test_unusual_references_are_reported_and_earlier_scores_of_them_are_redone(tmp_path, capsys):
    played = performance([(0, 1, 60, 80), (2, 3, 62, 80)])
    on_ten = mido.MidiFile(file=io.BytesIO(midi_bytes(played)))
    on_ten.tracks[1][:] = [each if each.is_meta else each.copy(channel=9) for each in on_ten.tracks[1]]
    for side in ("true", "found"):
        (tmp_path / side).mkdir()
        for name in ("plain", "ten", "empty"):
            (tmp_path / side / f"{name}.mid").write_bytes(midi_bytes(played))
    on_ten.save(tmp_path / "true/ten.mid")
    (tmp_path / "true/empty.mid").write_bytes(midi_bytes(performance()))
    assert run_evaluate(tmp_path / "true", tmp_path / "out", "--estimates", tmp_path / "found") == 3
    result = summary(tmp_path / "out")
    assert [piece["reason"] for piece in result["failures"]] == ["empty_reference"]
    assert (result["pieces_scored"], result["overall"]["note_offset_f1"]) == (2, 1)
    assert "ten.mid: the reference: all its notes are on channel 10" in capsys.readouterr().out

    for path in (tmp_path / "out").glob("score_records/*/*.json"):
        record = json.loads(path.read_text())
        record["measures"].pop("scoring_version", None)
        record["measures"]["note_f1"] = 0.5
        path.write_text(json.dumps(record | {"status": "done"}))
    assert run_evaluate(tmp_path / "true", tmp_path / "out", "--estimates", tmp_path / "found") == 3
    scores = pd.read_parquet(tmp_path / "out/scores.parquet").fillna({"note_f1": -1})
    assert dict(zip(scores.midi_filename, scores.note_f1, strict=True)) == {
        "plain.mid": 0.5,
        "ten.mid": 1,
        "empty.mid": -1,
    }


def test_a_constant_shift_is_named_and_velocities_are_compared_with_no_fit(tmp_path, capsys):
    late = write_estimates(tmp_path / "late", lambda played: played.retimed(shift=0.33))
    assert run_evaluate(TABLE, tmp_path / "out", "--estimates", late) == 0
    assert [round(piece["better_shift_s"], 2) for piece in summary(tmp_path / "out")["misaligned"]] == [0.33] * 3
    assert "a shift of the reference by +0.3" in capsys.readouterr().out
    soft = write_estimates(
        tmp_path / "soft",
        lambda played: replace(played, notes=replace(played.notes, velocity=played.notes.velocity - 7)),
    )
    assert run_evaluate(TABLE, tmp_path / "out", "--estimates", soft) == 0
    assert [summary(tmp_path / "out")["overall"][f"velocity_{name}"] for name in ("error", "bias")] == [7, -7]


def test_excerpts_are_scored_from_a_model_from_midi_and_from_a_corpus(tmp_path, example_corpus):
    row = (EXAMPLES / "audio/bach_prelude.mp3", "a.mid", 3.1, 9)
    table = write_manifest(tmp_path / "set.csv", [row], ("audio_filename", "midi_filename", "start", "end"))
    shutil.copy(EXAMPLES / "audio/bach_prelude.mid", tmp_path / "a.mid")
    onsets = read_midi(tmp_path / "a.mid").notes.onset
    assert run_transcribe(table, tmp_path / "cut") == 0
    for flags in (
        ("--model", "compact"),
        *(("--estimates", place) for place in (tmp_path / "a.mid", tmp_path / "cut", example_corpus)),
    ):
        assert run_evaluate(table, tmp_path / "out", *flags) == 0
        (scores,) = pd.read_parquet(tmp_path / "out/scores.parquet").to_dict("records")
        assert scores["reference_note_count"] == ((onsets >= 3.1) & (onsets < 9)).sum()
        assert scores["note_f1"] > 0.85


def test_a_corpus_of_the_first_release_is_scored_by_its_ids(tmp_path):
    corpus = ROOT / "tests/fixtures/corpus_v1/corpus"
    assert run_evaluate(corpus / "midi", tmp_path, "--estimates", corpus) == 0
    assert summary(tmp_path)["overall"]["note_f1"] == 1
