"""Everything that would run on a GPU, on the stand-in device. `test_device_path.py` runs this file."""

import copy
import importlib.util

import numpy as np
import pytest
import torch

import model
from formats.audio.waveform import Waveform
from formats.digests import file_sha256
from formats.errors import ModelFault
from formats.midi import read_midi
from model.checkpoints.catalogue import locate
from model.checkpoints.weights import build_network
from model.compact.network import CompactNetwork
from model.core.spec import GEOMETRIES, ModelSpec
from model.inference.batching import Job
from model.inference.segments import split
from model.paper.fast import FastPaperRunner
from model.paper.network import PaperNetwork
from model.quality import piano_solo
from model.quality.agreement import SecondOpinionBatcher
from model.releases import inference as releases
from model.scoring.metrics import note_scores
from model.training.config import TargetSettings, TrainingConfig
from model.training.targets import make_targets
from model.training.trainer import Trainer
from model.transcriber import transcriber_for
from model.transkun.viterbi import best_interval_ends
from pipelines.runners import speed_check
from tests import standin_device
from tests.standin_device import DEVICE, counting
from tests.support import EXAMPLES, note_rows, piano

CPU = torch.device("cpu")


@pytest.fixture(scope="module", autouse=True)
def cuda_is_the_stand_in():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("model.loading.choose_device", lambda wanted: CPU if wanted == "cpu" else DEVICE)
        patch.setattr("model.loading.choose_dtype", lambda wanted, device: getattr(torch, wanted))
        yield


@pytest.fixture(scope="module")
def compact():
    return model.load("compact", device="cuda", batch_size=8)


def run_all(batcher, recordings, rate=16_000):
    jobs = [Job(Waveform(audio, rate)) for audio in recordings]
    assert [done for job in jobs for done in batcher.add(job)] + list(batcher.flush()) == jobs
    assert [job.error for job in jobs] == [None] * len(jobs)
    return jobs


def launches_for_2_and_8(runner, segments):
    launches = []
    for size in (2, 8):
        with counting() as counts:
            runner.run(segments[:size])
        assert 1 <= counts["waits"] <= 4
        launches.append(counts["launches"])
    return launches


def test_the_device_refuses_to_mix_and_counts():
    ones = torch.ones(2, device=DEVICE)
    with pytest.raises(RuntimeError, match="same device"):
        ones + torch.ones(2)
    with counting() as counts:
        (ones + ones).view(2, 1).cpu()
    assert counts["waits"] == 1 and counts["launches"] in (1, 2)


def test_compact_gives_the_cpus_events_for_clips_of_unequal_length_in_one_batch(compact):
    clips = [piano(seconds, name="bach_prelude", start=1) for seconds in (3, 0.7, 1.9)]
    on_cpu = run_all(model.load("compact", device="cpu").batcher(), clips)
    for found, wanted in zip(run_all(compact.batcher(), clips), on_cpu, strict=True):
        assert len(wanted.performances[0].notes)
        np.testing.assert_allclose(note_rows(found.performances[0]), note_rows(wanted.performances[0]), atol=1e-3)
        np.testing.assert_allclose(*(job.performances[0].pedals.intervals() for job in (found, wanted)), atol=1e-3)


def test_compacts_launches_do_not_grow_with_the_batch(compact):
    segments = [next(split(Waveform(piano(0.2 * steps)), compact.geometry)) for steps in (1, 1, 1, 2, 2, 3, 4, 5)]
    two, eight = launches_for_2_and_8(compact.runner, segments)
    assert eight <= 1.5 * two


def test_a_batch_that_does_not_fit_is_halved(compact, monkeypatch):
    monkeypatch.setattr(compact.runner, "batch_size", 4)
    # One second's grid takes just under 1 MB.
    monkeypatch.setattr(standin_device, "largest_tensor_bytes", 7_000_000)
    jobs = run_all(compact.batcher(), [piano(1, start) for start in range(4)])
    assert compact.runner.batch_size == 2
    assert all(len(job.performances[0].notes) for job in jobs)


def test_the_speed_check_sizes_the_cores_for_the_device(compact, monkeypatch):
    monkeypatch.setattr(compact.runner, "batch_size", 2)
    monkeypatch.setattr("model.inference.segments.SEGMENT_SAMPLES", 20_000)
    monkeypatch.setattr(speed_check, "_TEST_AUDIO_S", 2)
    monkeypatch.setattr(speed_check, "_LEAST_NETWORK_S", 0)
    times = speed_check.time_stages(compact)
    assert times.uses_gpu and times.network_s > 0
    assert times.report().splitlines()[-1].startswith("Cores to keep this GPU busy")


def test_the_load_time_check_finds_a_device_that_computes_wrongly(monkeypatch):
    forward = CompactNetwork.forward

    def wrong_on_the_device(network, audio):
        return {name: logits + 3 * (not audio.is_cpu) for name, logits in forward(network, audio).items()}

    monkeypatch.setattr(CompactNetwork, "forward", wrong_on_the_device)
    with pytest.raises(ModelFault, match="does not work on standin in float32: its onset output is off"):
        model.load("compact", device="cuda")


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_compact_under_autocast(compact, monkeypatch, dtype):
    clips, seen = [piano(1), piano(0.6)], []
    wanted = run_all(compact.batcher(), clips)
    monkeypatch.setattr(compact.runner, "dtype", dtype)
    with compact.runner.network.note_head.register_forward_hook(lambda _, inputs, output: seen.append(output.dtype)):
        found = run_all(compact.batcher(), clips)
    assert seen == [dtype]
    for jobs in zip(wanted, found, strict=True):
        assert note_scores(*(job.performances[0].notes for job in jobs))["note_f1"] == 1


def test_the_papers_model_gives_the_cpus_outputs_across_segments_and_recordings():
    torch.manual_seed(0)
    network = PaperNetwork(["note"], ["frame"], []).eval()
    recordings = [Waveform(piano(10.1, name="bach_prelude")), *(Waveform(piano(0.1, start)) for start in range(6))]
    segments = [segment for waveform in recordings for segment in split(waveform, GEOMETRIES["paper"])]
    wanted = FastPaperRunner(copy.deepcopy(network), CPU, torch.float32).run(segments[:3])
    runner = FastPaperRunner(network, DEVICE, torch.float32)
    with counting() as eight:
        found = runner.run(segments)
    with counting() as two:
        runner.run(segments[-2:])
    assert len(found) == 8 and eight["launches"] <= 1.5 * two["launches"]
    for ours, theirs in zip(found, wanted, strict=False):
        np.testing.assert_allclose(ours["frame"], theirs["frame"], atol=1e-5)


@pytest.mark.parametrize(
    "spec",
    [
        ModelSpec(
            network="paper", options={"parts": ["note"], "outputs": ["frame", "onset"], "conditioning": ["onset"]}
        ),
        ModelSpec(network="liang"),
    ],
    ids=lambda spec: spec.network,
)
def test_the_other_networks_give_the_cpus_outputs(spec):
    torch.manual_seed(0)
    network = build_network(spec).eval()
    outputs = []
    for device in (CPU, DEVICE):
        transcriber = transcriber_for(copy.deepcopy(network), spec, device)
        segments = transcriber.batcher().segments(
            Waveform(piano(0.3, rate=transcriber.sample_rate), transcriber.sample_rate)
        )
        outputs += transcriber.runner.run([next(segments)])
    torch.testing.assert_close(*outputs, atol=1e-4, rtol=0)


@pytest.mark.skipif(not importlib.util.find_spec("transkun"), reason="the transkun extra is not installed")
def test_transkun_and_its_second_opinion(monkeypatch):
    """With segments of 1 s in place of 16 s, for speed. `benchmarks.launches` runs whole ones."""
    from transforms.shared_model import SharedModel

    monkeypatch.setattr("model.transkun.segments._SEGMENT_SAMPLES", 44_100)
    monkeypatch.setattr("model.core.runtime._allocator_guards", [None])
    path, adjustments = locate("transkun").path, {"overlap_s": 2}
    shared = SharedModel(
        "transkun", str(path), file_sha256(path), "cuda", "float32", 8, {}, adjustments=adjustments, second_opinion=True
    )
    transkun, audio = shared.acquire(), piano(0.7, 0.3, rate=44_100)
    assert transkun.device == transkun.second_opinion.device == DEVICE
    with counting() as counts:
        (job,) = run_all(SecondOpinionBatcher(transkun.batcher(), transkun.second_opinion.batcher()), [audio], 44_100)
    wanted = model.load("transkun", device="cpu", **adjustments).transcribe(audio, 44_100)
    assert len(wanted.notes) and len(job.second_opinion.performances[0].notes) and counts["launches"]
    np.testing.assert_allclose(note_rows(job.performances[0]), note_rows(wanted), atol=1e-3)

    monkeypatch.setattr("model.transkun.segments._SEGMENT_SAMPLES", 4096)
    two, eight = launches_for_2_and_8(transkun.runner, [next(transkun.batcher().segments(Waveform(audio[:9])))] * 8)
    # Only the search's launches grow with a segment's length, and a whole one has 691 frames.
    vectors, terms = torch.zeros(1, 691, 1, device=DEVICE), torch.zeros(1, 691, device=DEVICE)
    with counting() as search:
        best_interval_ends(vectors, vectors, terms, terms)
    assert eight <= 1.5 * two and eight + search["launches"] < 2000


def test_the_key_release_network():
    played = read_midi(EXAMPLES / "audio/bach_prelude.mid").extended_by_pedal()
    with counting() as counts:
        found = releases.with_key_releases(played, copy.deepcopy(releases._shipped_network()).to(DEVICE))
    assert counts["launches"]
    np.testing.assert_allclose(note_rows(found), note_rows(releases.with_key_releases(played)))


def test_the_solo_piano_network():
    waveform = Waveform(piano(4))
    with counting() as counts:
        found = piano_solo.piano_solo_measures(waveform, copy.deepcopy(piano_solo._shipped_network()).to(DEVICE))
    assert counts["launches"]
    assert found["piano_solo_score"] == pytest.approx(
        piano_solo.piano_solo_measures(waveform)["piano_solo_score"], 1e-4
    )


def test_training_steps_give_the_cpus_losses(tmp_path):
    spec = ModelSpec(network="compact", options={"second_pass": True})
    targets = make_targets(
        read_midi(EXAMPLES / "audio/petzold_minuet.mid").overlapping(0, 0.4), 21, 50, TargetSettings()
    )
    batch = {name: torch.from_numpy(values)[None] for name, values in (targets | {"audio": piano(0.4) * 10}).items()}
    recipe = {"output": str(tmp_path), "network": "compact", "steps": 2, "data": [{"kind": "recorded", "dataset": ""}]}
    losses = []
    for device, precision in ((CPU, "float32"), (DEVICE, "float32"), (DEVICE, "bfloat16")):
        torch.manual_seed(0)
        config = TrainingConfig.model_validate(recipe | {"precision": precision})
        trainer = Trainer(config, spec, build_network(spec), device)
        losses.append([trainer.train_on(batch) for _ in range(2)])
    assert losses[1][1] != losses[1][0]
    assert losses[1][1] == pytest.approx(losses[0][1], rel=1e-3)
    assert losses[2][1] != losses[1][1]
    assert losses[2][1] == pytest.approx(losses[0][1], rel=0.1)
