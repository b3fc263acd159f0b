"""The compact network's faster forms, against the plain one."""

import sys

import pytest
import torch

from model.checkpoints.catalogue import locate
from model.checkpoints.weights import load_weights
from model.compact.network import CompactNetwork
from model.compact.padding import with_masked_lstms
from model.compact.runner import with_cpu_kernels
from model.kernels.compiler import vector_lanes
from tests.support import piano

needs_kernels = pytest.mark.skipif(not vector_lanes(), reason="needs an x86 CPU with AVX2")


@pytest.fixture(scope="module")
def shipped():
    return load_weights(locate("compact").path)[0]


def clip(seconds, start=1):
    return torch.from_numpy(piano(seconds, start)) * 10


@needs_kernels
@pytest.mark.parametrize("seconds", [0.02, 2.2])
@torch.inference_mode()
def test_the_kernels_give_the_plain_networks_outputs(shipped, seconds):
    audio = torch.stack([clip(seconds), clip(seconds, 4)])
    for network in (shipped, CompactNetwork(width=16).eval(), CompactNetwork(width=64, second_pass=True).eval()):
        fast = with_cpu_kernels(network)
        assert fast.compiled_first_pass and not network.compiled_first_pass
        torch.testing.assert_close(fast(audio), network(audio), atol=2e-4, rtol=0)


@needs_kernels
def test_the_plain_network_runs_where_the_kernels_cannot(shipped, monkeypatch, caplog):
    def refuse(*arguments):
        raise OSError("cannot allocate executable memory")

    monkeypatch.setattr("model.kernels.convolution._compile", refuse)
    assert with_cpu_kernels(shipped) is shipped
    assert "cannot allocate executable memory" in caplog.text
    monkeypatch.undo()
    assert not with_cpu_kernels(CompactNetwork(width=20)).compiled_first_pass
    monkeypatch.setattr(torch.backends.cpu, "get_cpu_capability", lambda: "DEFAULT")
    assert with_cpu_kernels(shipped) is shipped


def test_the_plain_network_runs_without_llvmlite(shipped, monkeypatch, caplog):
    monkeypatch.setitem(sys.modules, "llvmlite", None)
    for name in ("model.compact.fast", "model.kernels.compiler"):
        monkeypatch.delitem(sys.modules, name, raising=False)
    assert with_cpu_kernels(shipped) is shipped
    assert "llvmlite" in caplog.text


@needs_kernels
def test_kernels_that_compute_wrongly_are_not_used(shipped, monkeypatch, caplog):
    monkeypatch.setattr("model.kernels.time_convolution._WEIGHT_DENOMINATOR", 25)
    assert with_cpu_kernels(shipped) is shipped
    assert "outputs differ" in caplog.text


@torch.inference_mode()
def test_padding_in_a_batch_changes_no_output(shipped):
    clips = [clip(2), clip(0.2, 3), clip(1.2, 5)]
    padded = torch.nn.utils.rnn.pad_sequence(clips, batch_first=True)
    together = with_masked_lstms(shipped)(padded, torch.tensor([len(each) for each in clips]))
    for row, audio in enumerate(clips):
        for name, alone in shipped(audio[None]).items():
            torch.testing.assert_close(together[name][row, : alone.shape[1]], alone[0], atol=2e-4, rtol=0)


def test_attention_in_bands_equals_full_attention(shipped):
    """Bands are used only without gradients."""
    spectra, grid = torch.randn(1, 400, 99, 9) / 3, torch.rand(1, 400, 88, 48)
    onset, velocity = torch.randn(2, 1, 400, 88)
    full = shipped.revise_notes(spectra, grid, onset, velocity)
    with torch.no_grad():
        torch.testing.assert_close(shipped.revise_notes(spectra, grid, onset, velocity), full, atol=1e-4, rtol=0)
