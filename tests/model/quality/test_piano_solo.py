import numpy as np
import pytest

from formats.audio.decoding import decode_audio
from formats.audio.excerpt import Excerpt
from formats.audio.media_files import media_files
from formats.audio.waveform import Waveform
from formats.errors import ModelFault
from formats.performance import Notes
from model.quality import piano_solo
from model.quality.non_piano import is_piano_path, true_runs
from model.quality.piano_solo import SoloAnalysis, analyse_windows, piano_solo_measures
from model.quality.piano_stretches import piano_stretches
from model.quality.solo.note_evidence import note_features
from model.training.rendering import acoustics
from tests.support import PIECES, metadata, piano, run_transcribe, write_audio

TIME = np.arange(48_000) / 16_000


def tone(*hertz):
    return sum(np.sin(2 * np.pi * each * TIME) / order for order, each in enumerate(hertz, 1)).astype(np.float32)


def plucked(seconds):
    """A line of decaying notes with exactly harmonic partials, as a guitar's nearly are."""
    rng, audio, orders = np.random.default_rng(0), np.zeros((seconds + 1) * 16_000), np.arange(1, 13)[:, None]
    for start in range(0, seconds * 16_000, 4000):
        hertz, time = 440 * 2 ** (rng.choice([-24, -17, -12, -9, -5, 0, 3]) / 12), TIME[:16_000]
        partials = np.sin(2 * np.pi * hertz * orders * time) * np.exp(-time * (4 + orders)) * np.sin(orders * 0.6)
        audio[start : start + 16_000] += (partials / orders).sum(0)
    return (audio[: seconds * 16_000] / acoustics.rms(audio) * acoustics.rms(piano(10))).astype(np.float32)


def test_partials_are_found_to_a_fraction_of_a_hertz():
    found = analyse_windows(tone(261.63, 524.1, 1050.7)[None])[1]
    np.testing.assert_allclose(np.sort(found.hertz[0, 4, :3]), [261.63, 524.1, 1050.7], atol=0.05)


def test_notes_explain_their_own_partials_only():
    found = analyse_windows(tone(220, 440, 660)[None])[1]
    own, other = (
        note_features(Notes.of([0], [3], [pitch], [64], [0.9]), np.zeros(1), np.full(1, 3), found.hertz, found.power)
        for pitch in (57, 58)
    )
    unexplained = np.exp(np.array([own[0, -2], other[0, -2]]) - 3) - 0.01
    assert unexplained == pytest.approx([0, 1], abs=0.001)


def test_smoothing_keeps_one_doubtful_window_and_cuts_a_doubtful_passage():
    probability = np.array([0.99, 0.1, 0.99, 0.99, *[0.25] * 6, 0.99, 0.99, 0.001, 0.99, 0.001, 0.99])
    is_heard = np.arange(16) != 14
    assert true_runs(~is_piano_path(probability, is_heard)) == [(4, 10), (12, 13)]
    overlapping = is_piano_path(probability.repeat(4), is_heard.repeat(4), 4)
    assert true_runs(~overlapping) == [(16, 40), (48, 52)]


@pytest.mark.parametrize("name", PIECES)
def test_the_examples_are_solo_piano_at_any_level(name):
    scores = [piano_solo_measures(Waveform(piano(12, name=name) * gain))["piano_solo_score"] for gain in (1, 1e-2, 1e9)]
    assert scores[0] > 0.85 and scores == pytest.approx([scores[0]] * 3, abs=0.01)


def test_the_example_corpus_is_clearly_solo_piano(example_corpus):
    assert min(row["piano_solo_score"] for row in metadata(example_corpus).values()) > 0.85


@pytest.mark.parametrize("audio", [np.zeros(50_000), np.ones(50_000), np.zeros(1700), np.zeros(0)])
def test_audio_with_no_sound_scores_zero(audio):
    analysis = SoloAnalysis(Waveform(audio))
    assert analysis.measures() == analysis.measures(Notes.of()) == {"piano_solo_score": 0, "non_piano": []}


def test_a_plucked_interlude_is_both_listed_and_cut():
    waveform = Waveform(np.concatenate([piano(12), plucked(9), piano(12, name="bach_prelude")]))
    assert [(each["start_s"], each["end_s"]) for each in piano_solo_measures(waveform)["non_piano"]] == [(12, 21)]
    found = [(each.start_s, each.end_s) for each in piano_stretches(waveform, 5)]
    np.testing.assert_allclose(found, [(0, 12), (21, 33)], atol=2)


def test_what_is_not_solo_piano_is_flagged_and_has_no_estimated_f1(tmp_path):
    write_audio(tmp_path / "in/plucked.wav", plucked(6))
    write_audio(tmp_path / "in/piano.wav", piano(6))
    assert run_transcribe(tmp_path / "in", tmp_path / "out") == 0
    rows = metadata(tmp_path / "out")
    assert {"not_solo_piano", "non_piano_stretches"} <= set(rows["plucked"]["flags"])
    assert rows["plucked"]["estimated_f1"] is None and rows["piano"]["estimated_f1"] > 0.85
    assert rows["piano"]["piano_solo_score"] > 0.85


def test_confident_notes_raise_the_score():
    analysis, onsets = SoloAnalysis(Waveform(piano(6))), np.arange(0, 6, 0.2)
    doubtful, sure = (
        analysis.measures(Notes.of(onsets, onsets + 0.3, [60] * 30, [64] * 30, [confidence] * 30))["piano_solo_score"]
        for confidence in (0.5, 0.88)
    )
    assert sure > doubtful


def test_damaged_weights_are_a_fault_of_the_model(tmp_path):
    (tmp_path / "weights").write_bytes(b"damaged")
    with pytest.raises(ModelFault, match="solo-piano weights"):
        piano_solo._load(piano_solo.PartialsNetwork, tmp_path / "weights")


@pytest.mark.parametrize(("folder", "is_piano"), [("real/maestro", True), ("real/maps", True), ("not_piano", False)])
def test_the_solo_score_on_recordings_that_it_was_not_trained_on(shared_data, folder, is_piano):
    for name in media_files(str(shared_data / folder)):
        measures = piano_solo_measures(decode_audio(shared_data / folder / name, Excerpt(0, 40)).waveform)
        assert (measures["piano_solo_score"] >= 0.5) == is_piano, name
