import numpy as np
import pytest
import soxr

from formats.audio.decoding import decode_audio
from formats.audio.waveform import Waveform
from formats.manifest.dataset import read_pieces
from formats.midi import midi_bytes, read_midi
from formats.performance import Notes
from model.quality.audio_statistics import audio_statistics, tuning_cents
from model.quality.duplicates import Recording, find_duplicates, landmarks
from model.quality.music_statistics import music_statistics
from pipelines.tables.splits import assign_splits
from tests.support import (
    EXAMPLES,
    PIECES,
    metadata,
    performance,
    piano,
    run_command,
    run_evaluate,
    run_transcribe,
    write_audio,
    write_manifest,
)


def measured(path, samples, rate=16_000):
    audio = decode_audio(write_audio(path, samples, rate))
    return audio_statistics(audio, audio.waveform)


def test_audio_statistics(tmp_path):
    tone = 0.5 * np.sin(2 * np.pi * 440 * np.arange(48_000) / 16_000)
    found = measured(tmp_path / "a.wav", np.append(tone, np.zeros(16_000)))
    assert [found[name] for name in ("peak_db", "level_db", "silence_share")] == pytest.approx(
        [-6.02, -10.28, 0.25], abs=0.01
    )
    assert found["tuning_cents"] == pytest.approx(0, abs=0.5)
    assert measured(tmp_path / "a.wav", piano(8))["clipped_share"] < 1e-4
    assert measured(tmp_path / "a.wav", np.clip(4 * piano(8), -1, 1) / 3)["clipped_share"] > 0.01
    narrow = soxr.resample(np.random.default_rng(0).normal(0, 0.1, 24_000), 8000, 44_100)
    assert measured(tmp_path / "a.wav", narrow, 44_100)["bandwidth_hz"] == pytest.approx(4000, abs=150)


@pytest.mark.parametrize("cents", [-30, 20])
def test_tuning(cents):
    assert tuning_cents(Waveform(soxr.resample(piano(12), 16_000 * 2 ** (cents / 1200), 16_000))) == pytest.approx(
        cents, abs=4
    )


def test_music_statistics_worked_by_hand():
    played = performance([(1, 3, 60, 40), (1.5, 2, 64, 60), (6, 6.02, 60, 80), (7, 8.48, 67, 60)], [(0, 2.5)])
    wanted = {
        "notes_per_s": 0.4,
        "peak_notes_per_s": 2,
        "pitch_min": 60,
        "pitch_max": 67,
        "pitch_count": 3,
        "pitch_entropy_bits": 1.5,
        "velocity_mean": 60,
        "velocity_std": 200**0.5,
        "polyphony_mean": 4 / 3.5,
        "short_note_share": 0.25,
        "longest_silence_s": 3,
        "pedal_share": 0.25,
    }
    found = music_statistics(played, 10)
    assert {name: found[name] for name in wanted} == pytest.approx(wanted)


def test_stretches_that_are_not_piano_are_listed_and_can_be_dropped(tmp_path):
    time = np.arange(6 * 16_000) / 16_000
    phase = np.cumsum(220 * 2 ** (np.floor(time * 2) % 5 / 6) * (1 + 0.015 * np.sin(2 * np.pi * 6 * time))) / 16_000
    sawtooth = 0.3 * (phase % 1 - 0.5)
    path = write_audio(tmp_path / "a.wav", np.concatenate([piano(6), sawtooth, piano(6, 6)]))
    assert (
        run_transcribe(path, tmp_path / "kept") == run_transcribe(path, tmp_path / "dropped", "--drop_non_piano") == 0
    )
    row = metadata(tmp_path / "kept")["a"]
    assert [(stretch["start_s"], stretch["end_s"]) for stretch in row["non_piano"]] == [(6, 12)]
    assert "non_piano_stretches" in row["flags"]
    kept, dropped = (read_midi(tmp_path / name / "midi/a.mid").notes.onset for name in ("kept", "dropped"))
    assert dropped.tolist() == kept[(kept < 6) | (kept >= 12)].tolist() != kept.tolist()


def test_a_copy_is_a_duplicate_and_shares_the_split(tmp_path):
    whole = np.concatenate([piano(20, name=name) for name in PIECES])
    write_audio(tmp_path / "in/original.flac", whole)
    write_audio(
        tmp_path / "in/copy.ogg", soxr.resample(whole[3 * 16_000 + 77 : -2 * 16_000], 16_000, 48_000) / 10, 48_000
    )
    write_audio(tmp_path / "in/slower.flac", soxr.resample(whole, 16_000, 16_150))
    assert run_transcribe(tmp_path / "in", tmp_path / "out") == 0
    rows = metadata(tmp_path / "out")
    assert {name: row["duplicate_of"] for name, row in rows.items()} == {
        "original": None,
        "copy": "original",
        "slower": None,
    }
    assert rows["copy"]["split"] == rows["original"]["split"]


def test_another_performance_of_a_piece_is_no_duplicate(shared_data):
    pieces = read_pieces(str(shared_data / "maestro_midi"), "test")
    repeated = [piece for piece in pieces if "Etude" in piece.columns["canonical_title"]][:16]
    assert len({piece.columns["canonical_title"] for piece in repeated}) < len(repeated)
    played = {piece.name: read_midi(piece.midi) for piece in repeated}
    assert find_duplicates([Recording(name, each.end, landmarks(each.notes)) for name, each in played.items()]) == {}


def test_hundreds_of_copies_all_point_to_the_longest():
    rng = np.random.default_rng(0)
    onsets = np.cumsum(rng.uniform(0.02, 0.3, 600))
    marks = landmarks(Notes.of(onsets, onsets + 0.1, rng.integers(50, 70, 600), np.full(600, 64)))
    copies = [Recording(str(index), 100 + 5 * (index == 7), marks) for index in range(300)]
    assert find_duplicates(copies) == {copy.id: "7" for copy in copies if copy.id != "7"}


def test_splits_are_stable_and_keep_groups_together():
    labels = [[f"id {index}"] for index in range(2000)]
    splits = assign_splits(labels, [""] * 2000)
    assert [splits.count(name) for name in ("train", "validation", "test")] == pytest.approx([1600, 200, 200], abs=45)
    assert assign_splits(labels[:100][::-1], [""] * 100) == splits[:100][::-1]
    linked = [["composer a", "id 1"], ["composer a", "id 2"], ["composer b", "id 2"], ["composer b", "id 3"]]
    assert assign_splits(linked, ["", "", "", "mine"]) == ["mine"] * 4


def test_a_user_calibrates_their_own_settings(tmp_path, capsys):
    rng, rows = np.random.default_rng(0), []
    reference = read_midi(EXAMPLES / "audio/petzold_minuet.mid").overlapping(0, 3.3)
    (tmp_path / "reference.mid").write_bytes(midi_bytes(reference))
    for index, noise in enumerate(np.geomspace(0.002, 0.9, 12)):
        write_audio(tmp_path / f"audio/{index}.wav", (piano(3.3) + rng.normal(0, noise, 52_800)) / 4)
        rows.append((f"audio/{index}.wav", "reference.mid"))
    table, own = (
        write_manifest(tmp_path / "set.csv", rows, ("audio_filename", "midi_filename")),
        ("--onset_threshold", 0.15),
    )
    assert run_evaluate(table, tmp_path / "scores", "--model", "compact", *own) == 0
    assert run_command("calibrate", tmp_path / "scores", "--output", tmp_path / "mine.json") == 0
    assert run_transcribe(tmp_path / "audio", tmp_path / "other", "--calibration", tmp_path / "mine.json") == 2
    assert run_transcribe(tmp_path / "audio", tmp_path / "out", *own) == 0
    assert metadata(tmp_path / "out")["0"]["estimated_f1"] is None
    assert run_transcribe(tmp_path / "audio", tmp_path / "out", "--calibration", tmp_path / "mine.json") == 0
    assert metadata(tmp_path / "out")["11"]["estimated_f1"] is None, "mostly noise, so not solo piano"
    (tmp_path / "any.yaml").write_text("flags: {min_piano_solo_score: 0}")
    assert run_transcribe(tmp_path / "audio", tmp_path / "out", "--config", tmp_path / "any.yaml") == 0
    rows = metadata(tmp_path / "out")
    assert rows["0"]["estimated_f1"] > rows["11"]["estimated_f1"] + 0.1
