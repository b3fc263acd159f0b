import numpy as np
import pytest
import torch

from formats.audio.waveform import Waveform
from model.checkpoints.catalogue import locate
from model.checkpoints.weights import build_network, load_weights, save_weights
from model.inference.batching import Job
from model.quality.agreement import agreement_measures
from model.quality.calibration import AGREEMENT_FEATURES, Calibration
from tests.support import EXAMPLES, metadata, performance, run_transcribe


def test_agreement_and_its_worst_stretch_worked_by_hand():
    times = np.arange(0, 30, 0.5)
    ours = performance([(time, time + 0.1, 60, 64) for time in times])
    theirs = performance([(time, time + 0.1, 61 if 10 <= time < 20 else 60, 64) for time in times])
    measures = agreement_measures(ours.notes, Job(Waveform(np.zeros(30 * 16_000)), performances=[theirs]))
    assert measures["agreement_f1"] == pytest.approx(2 / 3)
    assert measures["disagreements"] == [{"start_s": 10, "end_s": 20, "agreement_f1": 0}]


def test_a_calibration_from_agreement_alone_leaves_old_records_null():
    rows = [
        dict.fromkeys(AGREEMENT_FEATURES, 1 - f1) | {"agreement_f1": f1, "note_f1": f1}
        for f1 in np.linspace(0.6, 0.99, 20)
    ]
    calibration = Calibration.from_bytes(Calibration.fit(rows, "stamp").to_bytes(), "")
    assert calibration.estimate(rows[10] | {"note_count": 9}) == pytest.approx(rows[10]["note_f1"], abs=0.02)
    assert calibration.estimate({"note_count": 9, "confidence_mean": 0.9}) is None


@pytest.mark.parametrize("is_random", [False, True])
def test_wrong_weights_show_at_once(tmp_path, capsys, is_random):
    torch.manual_seed(0)
    network, spec = load_weights(locate("compact").path)
    save_weights(
        tmp_path / "w", build_network(spec) if is_random else network, spec.model_copy(update={"trained_steps": 1})
    )
    assert run_transcribe(EXAMPLES / "pieces.csv", tmp_path / "out", "--model", tmp_path / "w") == 0
    assert ("the models disagree badly" in capsys.readouterr().err) == is_random
    for row in metadata(tmp_path / "out").values():
        assert row["agreement_f1"] < 0.2 if is_random else row["agreement_f1"] == 1
        assert ("models_disagree" in row["flags"]) == bool(row["disagreements"]) == is_random

    flags = ("--model", tmp_path / "w", "--second_opinion", "false", "--end_index", 1)
    assert run_transcribe(EXAMPLES / "pieces.csv", tmp_path / "alone", *flags) == 0
    assert {row["agreement_f1"] for row in metadata(tmp_path / "alone").values()} == {None}
