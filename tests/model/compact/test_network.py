import numpy as np
import pytest
import torch
from torch.nn import functional

import model
from formats.errors import UsageError
from formats.manifest.dataset import read_pieces
from formats.midi import read_midi
from model.checkpoints.catalogue import ASSETS
from model.checkpoints.weights import save_weights
from model.compact.grid_layers import GridConv, StackShifted
from model.compact.network import CompactNetwork
from model.core.features import FilterBank, triangular_filters
from model.core.spec import ModelSpec
from model.scoring.metrics import note_scores
from tests.support import EXAMPLES, PIECES, note_rows, piano, write_audio


@pytest.mark.parametrize("name", PIECES)
def test_the_examples_are_transcribed(compact, name):
    played = compact.transcribe(EXAMPLES / "audio" / f"{name}.mp3")
    assert note_scores(read_midi(EXAMPLES / "audio" / f"{name}.mid").notes, played.notes)["note_f1"] > 0.93


def test_real_recordings_are_transcribed(compact, shared_data):
    pieces = read_pieces(str(shared_data / "real"), "test", "maestro/*")
    scores = [
        note_scores(read_midi(piece.midi).notes, compact.transcribe(piece.audio).notes)["note_f1"] for piece in pieces
    ]
    assert np.mean(scores) > 0.95


def test_the_weights_are_small():
    assert (ASSETS / "compact.safetensors").stat().st_size < 8_000_000


@pytest.mark.parametrize("level", [0, 1e-6, 1e-3, 0.3])
def test_silence_and_hiss_give_nothing(compact, level):
    played = compact.transcribe(np.random.default_rng(0).normal(0, level, 12 * 16_000))
    assert (len(played.notes), len(played.pedals)) == (0, 0)


def test_level_changes_nothing(compact):
    np.testing.assert_allclose(
        note_rows(compact.transcribe(piano(3) / 32)), note_rows(compact.transcribe(piano(3))), atol=1e-3
    )


def test_arrays_of_any_rate_layout_and_type(compact):
    wanted, audio = compact.transcribe(piano(3)).notes, piano(3, rate=44_100)
    for array in (audio, np.stack([audio, -audio]), np.stack([audio, audio], axis=1), (audio * 32767).astype(np.int16)):
        assert note_scores(wanted, compact.transcribe(array, 44_100).notes)["note_f1"] == 1
    assert len(compact.transcribe([]).notes) == 0
    with pytest.raises(ValueError, match="NaN"):
        compact.transcribe([0.0, np.nan])


def test_a_cut_file_warns(compact, tmp_path):
    path = write_audio(tmp_path / "a.wav", piano(2))
    path.write_bytes(path.read_bytes()[:40_000])
    with pytest.warns(UserWarning, match="cut short"):
        compact.transcribe(path)


def test_untrained_and_future_weights_are_refused(tmp_path):
    for spec, message in (({"trained_steps": 0}, "untrained"), ({"format_version": 3}, "later piano-corpus")):
        save_weights(tmp_path / "weights.safetensors", CompactNetwork(), ModelSpec(network="compact", **spec))
        with pytest.raises(UsageError, match=message):
            model.load(tmp_path)


def test_the_inference_path_equals_the_training_path():
    network, audio = CompactNetwork(), torch.from_numpy(piano(3))[None]
    wanted = network(audio)
    with torch.no_grad():
        torch.testing.assert_close(network(audio), wanted)


def test_hand_written_gradients_are_autograds():
    grid = torch.randn(2, 3, 9, 6, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda values: StackShifted.apply(values, (-2, 1, 3)), grid, fast_mode=True)
    for frames, dilation in ((1, 1), (3, 1), (3, 4)):
        layer = GridConv(3, 4, frames, dilation=dilation).double()
        kernel = layer.weight.view(layer.shape).permute(0, 3, 1, 2)
        plain = functional.conv2d(grid, kernel, layer.bias, padding=(frames // 2 * dilation, 0), dilation=(dilation, 1))
        ours, theirs = (
            torch.autograd.grad(output.sin().sum(), [grid, *layer.parameters()]) for output in (layer(grid), plain)
        )
        torch.testing.assert_close(ours, theirs)


def test_a_filter_bank_is_the_whole_product():
    centres = np.geomspace(30, 7900, 100)
    filters, power = triangular_filters(centres, np.gradient(centres), 512), torch.rand(2, 3, 257)
    torch.testing.assert_close(FilterBank(filters)(power), power @ filters)
