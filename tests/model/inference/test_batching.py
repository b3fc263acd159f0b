import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import model
from formats.audio.waveform import Waveform
from formats.errors import RecordingError
from model.core.runtime import choose_dtype
from model.core.spec import GEOMETRIES
from model.inference.batching import Job
from model.inference.segments import split
from tests.support import note_rows, piano


@given(
    st.integers(0, 40 * 16_000) | st.sampled_from([160_000, 160_001, 320_000, 304_000]),
    st.sampled_from(list(GEOMETRIES.values())),
)
def test_kept_frames_tile_the_recording(length, geometry):
    hop = 16_000 // geometry.frame_rate
    segments = list(split(Waveform(np.ones(length)), geometry))
    stride = 10 * geometry.frame_rate - 2 * geometry.margin_frames
    kept = [each.index * stride + np.arange(len(each.samples) // hop + 1)[each.keep] for each in segments]
    assert np.concatenate(kept).tolist() == list(range(length // hop + 1))
    assert [each.is_last for each in segments] == [False] * (len(segments) - 1) + [True]


def run_all(transcriber, jobs, on_batch=None):
    batcher = transcriber.batcher()
    batcher.on_batch = on_batch or batcher.on_batch
    return [done for job in jobs for done in batcher.add(job)] + list(batcher.flush())


def clips(count):
    return [Job(Waveform(piano(1, start))) for start in range(count)]


def test_batches_fill_across_recordings_and_change_no_note(compact):
    fills, jobs = [], clips(6)
    assert run_all(model.load("compact", batch_size=4), jobs, lambda fill, seconds: fills.append(fill)) == jobs
    assert fills == [1, 0.5]
    for start, job in enumerate(jobs):
        np.testing.assert_allclose(
            note_rows(job.performances[0]), note_rows(compact.transcribe(piano(1, start))), atol=1e-3
        )


def test_one_bad_recording_fails_alone():
    jobs = clips(3)
    jobs[1] = Job(Waveform(np.full(16_000, np.nan)))
    run_all(model.load("compact", batch_size=4), jobs)
    assert [type(job.error) for job in jobs] == [type(None), FloatingPointError, type(None)]
    assert len(jobs[2].performances[0].notes)


@pytest.mark.parametrize(
    "error",
    [
        torch.OutOfMemoryError(),
        MemoryError(),
        RuntimeError("cuDNN error: CUDNN_STATUS_INTERNAL_ERROR_DEVICE_ALLOCATION_FAILED"),
        RuntimeError("cuFFT error: CUFFT_ALLOC_FAILED"),
        RuntimeError("DefaultCPUAllocator: not enough memory: you tried to allocate 911360 bytes."),
        RuntimeError("DefaultCPUAllocator: can't allocate memory: you tried to allocate 911360 bytes."),
    ],
)
def test_batches_are_halved_when_memory_runs_out(error):
    transcriber = model.load("compact", batch_size=8)

    def small_device(network, inputs):
        if len(inputs[0]) > 2:
            raise error

    transcriber.runner.network.register_forward_pre_hook(small_device)
    assert all(job.performances for job in run_all(transcriber, clips(4)))
    assert transcriber.runner.batch_size == 2


def test_a_recording_can_be_given_up_midway(compact):
    def give_up(seconds):
        raise RecordingError("time_limit", "too slow")

    slow, following = run_all(compact, [Job(Waveform(np.tile(piano(10), 8)), give_up), *clips(1)])
    assert slow.error.reason == "time_limit"
    assert following.performances


def test_half_precision_is_not_emulated(monkeypatch, caplog):
    monkeypatch.setattr(torch.cpu, "get_capabilities", lambda: {"avx2": True})
    assert choose_dtype("bfloat16", torch.device("cpu")) == torch.float32
    assert "runs in float32" in caplog.text
    monkeypatch.setattr(torch.cpu, "get_capabilities", lambda: {"avx512_bf16": True})
    assert choose_dtype("bfloat16", torch.device("cpu")) == torch.bfloat16


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")
@pytest.mark.parametrize("precision", ["float32", "float16"])
def test_cuda_gives_the_cpus_notes(compact, precision):
    from model.scoring.metrics import note_scores

    on_gpu = model.load("compact", device="cuda", precision=precision)
    assert on_gpu.runner.batch_size > 1
    assert note_scores(compact.transcribe(piano(12)).notes, on_gpu.transcribe(piano(12)).notes)["note_f1"] > 0.98
