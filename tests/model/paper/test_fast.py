import sys
from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn import functional

from formats.audio.waveform import Waveform
from model.core.features import LogMel, mel_filters
from model.core.spec import GEOMETRIES
from model.inference.runner import NetworkRunner
from model.inference.segments import split
from model.paper import folded_convolutions, winograd
from model.paper.fast import _EDGE, FastPaperRunner, _own_frames
from model.paper.network import PaperNetwork, Recurrent
from tests.support import piano

CPU = torch.device("cpu")
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")


def test_parameter_counts_are_the_papers():
    counts = {name: sum(tensor.numel() for tensor in part.parameters()) for name, part in PaperNetwork().items()}
    assert counts == {"note": 20_218_778, "pedal": 13_861_277}


@given(st.integers(1, 40), st.integers(2, 70), st.integers(1, 9), st.booleans())
def test_winograd_equals_direct_convolution(height, width, channels, halves_width):
    torch.manual_seed(0)
    image, kernel, bias = torch.randn(height, width, channels), torch.randn(5, channels, 3, 3), torch.randn(5)
    wanted = functional.conv2d(image.permute(2, 0, 1), kernel, bias, padding=1).relu()
    wanted = functional.avg_pool2d(wanted, (1, 2)) if halves_width else wanted
    found = winograd.convolve_relu(image, winograd.transform_kernel(kernel), bias, halves_width)
    torch.testing.assert_close(found, wanted.permute(1, 2, 0), atol=2e-4, rtol=0)


@pytest.mark.parametrize("margin", [250, 100])
@pytest.mark.parametrize("seconds", [0.1, 4.9, 9.8, 9.93, 10, 10.01, 12.6, 14.95, 15.02, 19.9, 20, 22.4, 27.5])
def test_sharing_and_skipped_padding_change_no_frame(seconds, margin):
    """A stand-in with the convolutions' reach, in which every frame and the padding of each layer show."""

    def convolve(frames):
        for _ in range(8):
            frames = functional.avg_pool1d(frames.T, 3, 1, 1).T * 1.5 + 1
        return frames

    audio = np.random.default_rng(0).normal(size=round(seconds * 16_000))
    features, shared = LogMel(), []
    for segment in split(Waveform(audio), replace(GEOMETRIES["paper"], margin_frames=margin)):
        image = features(torch.from_numpy(segment.samples)[None])[0].double()
        head, tail = _own_frames(image, segment.sounding, bool(shared), convolve, segment.stride)
        embedding = torch.cat([head, *shared, tail])
        torch.testing.assert_close(embedding, convolve(image), atol=1e-3, rtol=0)
        shared = [embedding[segment.stride + _EDGE : -_EDGE]]


@pytest.mark.parametrize(
    ("device", "dtype", "tolerance"),
    [
        ("cpu", torch.float32, 1e-5),
        pytest.param("cuda", torch.float32, 2e-3, marks=needs_cuda),
        pytest.param("cuda", torch.float16, 2e-2, marks=needs_cuda),
    ],
)
def test_the_fast_path_equals_the_plain_network(device, dtype, tolerance):
    network = PaperNetwork(["note"], ["frame", "onset"], ["onset"]).eval()
    segments = list(split(Waveform(piano(3)), GEOMETRIES["paper"]))
    (plain,) = NetworkRunner(network, CPU, torch.float32, 1).run(segments)
    (fast,) = FastPaperRunner(network, torch.device(device), dtype).run(segments)
    assert fast.keys() == plain.keys()
    for name in plain:
        np.testing.assert_allclose(fast[name], plain[name], atol=tolerance)


def test_without_numba_the_outputs_are_the_same(monkeypatch, caplog):
    network = PaperNetwork(["note"], ["frame"], []).eval()
    image = torch.randn(20, LogMel.BINS)
    branch = network["note"].branches["frame"]
    wanted = folded_convolutions.FoldedConvolutions(branch, torch.float32)(image)
    monkeypatch.setitem(sys.modules, "numba", None)
    monkeypatch.delitem(sys.modules, "model.paper.winograd")
    monkeypatch.setattr(folded_convolutions, "_winograd_block", folded_convolutions._winograd_block.__wrapped__)
    found = folded_convolutions.FoldedConvolutions(branch, torch.float32)(image)
    assert "Numba cannot be used" in caplog.text and wanted.any()
    torch.testing.assert_close(found, wanted, atol=1e-5, rtol=0)


def test_a_function_compiles_where_numba_has_no_cache_folder(monkeypatch):
    def doubled(value):
        return 2 * value

    monkeypatch.setattr("numba.core.caching._CacheLocator.ensure_cache_path", Mock(side_effect=PermissionError))
    compiled = winograd._compiled(doubled)
    assert compiled(2) == 4 and compiled.stats.cache_path is None


@pytest.mark.parametrize("settings", [(16_000, 2048, 229, 30, 8000), (44_100, 1024, 128, 0, 22_050)])
def test_the_mel_filters_are_librosas(settings):
    from librosa.filters import mel

    wanted = mel(**dict(zip(("sr", "n_fft", "n_mels", "fmin", "fmax"), settings, strict=True)))
    np.testing.assert_allclose(mel_filters(*settings).T, wanted, rtol=2e-7, atol=1e-12)


def test_the_half_precision_path_is_close_to_the_plain_network():
    """The code that a GPU runs: direct convolutions under autocast."""
    network = PaperNetwork(["note"], ["frame", "onset", "velocity"], ["onset", "velocity"]).eval()
    segments = list(split(Waveform(piano(0.2)), GEOMETRIES["paper"]))
    (plain,) = NetworkRunner(network, CPU, torch.float32, 1).run(segments)
    (fast,) = FastPaperRunner(network, CPU, torch.bfloat16).run(segments)
    assert fast["frame"].dtype == np.float32
    np.testing.assert_allclose(fast["frame"], plain["frame"], atol=0.03)


def test_a_gru_projects_all_frames_in_one_product():
    with torch.profiler.profile(record_shapes=True) as profile, torch.inference_mode():
        Recurrent(7, 1, 1)(torch.zeros(3, 20, 7))
    products = [event.input_shapes for event in profile.events() if event.name in ("aten::addmm", "aten::mm")]
    assert sum([60, 7] in shapes for shapes in products) == 2
