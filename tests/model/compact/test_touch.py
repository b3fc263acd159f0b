import csv

import numpy as np
import pytest
import torch

from formats.config_file import read_yaml, validated
from model.checkpoints.weights import save_weights
from model.compact.network import CompactNetwork
from model.compact.second_pass import Candidates
from model.compact.touch import TouchNetwork
from model.core.spec import ModelSpec
from model.training.config import TrainingConfig
from model.training.loop import initial_network
from model.training.losses import output_losses
from model.training.recordings import read_score
from model.training.rendering.acoustics import rms
from model.training.rendering.pianos import read_banks
from model.training.rendering.renderer import Piano
from tests.support import ROOT, piano


def judged(stretch, peaks, velocity=0.5):
    """The outputs for onset logits at (frame, key), on one fixed spectrogram."""
    torch.manual_seed(0)
    network, spectra, onset = TouchNetwork(stretch), torch.randn(1, 50, 99, 9), torch.full((1, 50, 88), -20.0)
    frame, key = torch.tensor(list(peaks)).T[:, None]
    onset[0, frame, key] = height = torch.tensor([list(peaks.values())])
    velocities = torch.full_like(onset, velocity).logit()
    outputs = network(spectra, Candidates(frame, key, height, torch.zeros(0)), onset, velocities)
    return outputs["dynamics"][0, 0, 0].sigmoid().item() - 0.5, outputs["touch"][0].detach()


@pytest.mark.parametrize("stretch", [1, 1.5])
def test_the_shift_brings_the_mean_velocity_to_the_stretched_judgement(stretch):
    shift, touch = judged(stretch, {(10, 40): 5.0, (30, 47): 5.0}, velocity=0.7)
    assert touch.isfinite().nonzero().tolist() == [[10, 40], [30, 47]]
    assert 0.7 + shift == pytest.approx(0.5 + stretch * (touch.nanmean().item() - 0.5), abs=2e-4)


def test_peaks_that_are_not_notes_do_not_count():
    alone, faint, strong = (judged(1, {(10, 40): 5.0} | other)[0] for other in ({}, {(10, 52): -5.0}, {(10, 52): 5.0}))
    assert faint == pytest.approx(alone, abs=1e-6)
    assert strong != pytest.approx(alone, abs=1e-4)
    assert judged(1, {(10, 40): -20.0})[0] == pytest.approx(0, abs=1e-6)


def test_touch_learns_whole_velocities_where_it_found_a_note():
    wanted = torch.tensor([[[0.3, 0.5, 0.9]] * 20])
    targets = {"velocity": wanted, "velocity_mask": torch.tensor([1.0, 1, 0]).expand(1, 20, 3)}

    def loss(*touch):
        logits = {"velocity": wanted.logit(), "dynamics": torch.zeros(1, 20, 1), "touch": torch.tensor([[touch] * 20])}
        return output_losses(logits, targets)["touch"].item()

    assert loss(0.3, 0.5, 0.1) == loss(0.3, torch.nan, torch.nan) == 0
    assert loss(0.4, 0.6, 0.9) == pytest.approx(0.1 - 2 / 128)
    assert loss(0.4, 0.4, 0.9) == pytest.approx(0.1 - 2 / 128)


def test_it_takes_the_place_of_the_dynamics_output_and_changes_nothing_else(tmp_path):
    options = {"second_pass": True, "dynamics": True}
    before = CompactNetwork(**options).eval()
    save_weights(tmp_path / "weights.safetensors", before, ModelSpec(network="compact", options=options))
    recipe = read_yaml(ROOT / "configs/training/compact_touch.yaml") | {"init_from": str(tmp_path)}
    after, _ = initial_network(validated(TrainingConfig, recipe))
    old, new = (network.eval()(torch.from_numpy(piano(1))[None] * 10) for network in (before, after))
    assert [name for name in old | new if not torch.equal(old[name], new[name])] == ["dynamics"]


def test_softer_playing_is_heard_at_the_same_level(compact, shared_data):
    with (shared_data / "maestro_midi/subset.csv").open() as file:
        held_out = [row["midi_filename"] for row in csv.DictReader(file) if row["split"] == "validation"]

    def heard(bank, name, steps):
        rng, score = np.random.default_rng(0), read_score(str(shared_data / "maestro_midi" / name))
        audio = Piano(bank.voice(rng), rng).render(score.played_harder(steps).performance, 18)
        return compact.transcribe(audio / rms(audio) / 20).notes.velocity.mean()

    pairs = zip(read_banks(shared_data / "pianos"), held_out, strict=False)
    assert np.mean([heard(bank, name, 0) - heard(bank, name, -20) for bank, name in pairs]) > 8
