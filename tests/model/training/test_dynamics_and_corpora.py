import pytest
import torch

import model
from model.core.spec import DecodingSettings
from model.decoding.notes import NoteDecoder
from model.training.losses import output_losses
from tests.support import EXAMPLES, ROOT, piano, run_command, run_transcribe, write_manifest


def test_levelling_is_taught_to_the_dynamics_and_loudness_to_the_velocity():
    wanted, mask = torch.tensor([[[0.3, 0.5]] * 20]), torch.ones(1, 20, 2)

    def losses(velocity, dynamics, levelled_by):
        logits = {"velocity": velocity.logit(), "dynamics": torch.full((1, 20, 1), 0.5 + dynamics).logit()}
        found = output_losses(
            logits, {"velocity": wanted, "velocity_mask": mask, "levelled_by": torch.tensor([levelled_by])}
        )
        return [float(found[name]) > 1e-4 for name in ("velocity", "dynamics")]

    assert losses(wanted + 0.1, -0.1, -0.1) == losses(wanted + 0.2, -0.2, torch.nan) == [False, False]
    assert losses(wanted + 0.1, 0, -0.1) == [False, True]
    assert losses(wanted, 0, -0.1) == [True, False]


def test_one_term_for_the_whole_recording_is_added_to_each_velocity():
    decoder = NoteDecoder(DecodingSettings(), 50)
    for dynamics in (0.5, 0.75):
        onset = torch.zeros(20, 88)
        onset[9:12, 40] = torch.tensor([0.5, 1, 0.5])
        rolls = {"onset": onset, "frame": onset, "velocity": onset * 0 + 0.5, "dynamics": torch.full((20, 1), dynamics)}
        decoder.feed({name: roll.numpy() for name, roll in rolls.items()})
    assert decoder.finish(1).velocity.tolist() == [80, 80]


def test_a_corpus_is_a_training_set(tmp_path, capsys):
    """The three commands of the docs, with the compact model for a teacher."""
    rows = [(EXAMPLES / f"audio/{name}.mp3", 2, 8, "train") for name in ("bach_prelude", "petzold_minuet")]
    manifest = write_manifest(tmp_path / "pieces.csv", rows, ("source", "start", "end", "split"))
    (tmp_path / "small.yaml").write_text(
        f"extends: {ROOT}/configs/training/from_corpus.yaml\nbatch_size: 2\nclip_s: 2\nloader_workers: 0"
    )
    train = (
        "train",
        "--config",
        tmp_path / "small.yaml",
        "--dataset",
        tmp_path / "corpus",
        "--steps",
        2,
        "--output",
        tmp_path / "run",
    )
    assert run_transcribe(manifest, tmp_path / "corpus") == 0
    assert run_command(*train, "--where", "note_count < 0") == 2
    assert "No finished recording" in capsys.readouterr().err
    assert run_command(*train, "--where", "id LIKE 'bach%'") == 0
    (cached,) = (tmp_path / "run/audio").iterdir()
    assert cached.stat().st_size == pytest.approx(6 * 16_000 * 2, abs=20)
    assert run_transcribe(manifest, tmp_path / "again", "--model", tmp_path / "run") == 0
    assert len(model.load(tmp_path / "run").transcribe(piano(3)).notes) > 5
