"""The authors' package with random weights: the tests' reference, and the speed benchmark's baseline."""

import contextlib
import io
from pathlib import Path
from typing import Any

import torch
from torch import nn

from formats.performance import Array

# Their constructor runs wget over any smaller file.
_SMALLEST_CHECKPOINT = 160_000_000
_OUTPUT_BIASES = {"reg_onset_fc": -4.5, "reg_offset_model": -1.5, "reg_pedal_offset_model": 1.5}


def write_random_checkpoint(path: Path) -> None:
    """Write random weights in the authors' layout and torch's legacy format.

    The weights are scaled so that the outputs follow the audio and sometimes cross the thresholds. The batch-norm
    statistics are chosen to expose a wrong `eps`.
    """
    from piano_transcription_inference.models import Note_pedal

    torch.manual_seed(0)
    network = Note_pedal(frames_per_second=100, classes_num=88)
    with torch.no_grad():
        for name, layer in network.named_modules():
            if isinstance(layer, nn.BatchNorm1d | nn.BatchNorm2d):
                is_input = name.endswith("bn0")
                layer.get_buffer("running_mean").normal_(-30 * is_input, 5 if is_input else 0.1)
                layer.get_buffer("running_var").uniform_(*((200, 500) if is_input else (0.25, 0.75)))
                layer.weight.uniform_(0.7, 1.3)
                layer.bias.normal_(0, 0.1)
            elif isinstance(layer, nn.GRU) and layer.num_layers == 1:
                layer.get_parameter("weight_ih_l0").mul_(3)
            elif isinstance(layer, nn.Linear) and layer.bias is not None:
                layer.weight.mul_(5)
                layer.bias.fill_(_OUTPUT_BIASES.get(name.split(".")[1], 0))
    state = {"note_model": network.note_model.state_dict(), "pedal_model": network.pedal_model.state_dict()}
    torch.save({"model": state}, path, _use_new_zipfile_serialization=False)


def load_transcriber(checkpoint: Path) -> Any:
    """Return the authors' `PianoTranscription` on the CPU, with this checkpoint."""
    from piano_transcription_inference import PianoTranscription

    if checkpoint.stat().st_size < _SMALLEST_CHECKPOINT:
        raise ValueError(f"{checkpoint} is so small that the authors' package would download over it")
    with contextlib.redirect_stdout(io.StringIO()):
        return PianoTranscription(checkpoint_path=str(checkpoint), device="cpu")


def transcribe(transcriber: Any, audio: Array, midi_path: Path | None = None) -> dict[str, Any]:
    """Run the authors' transcriber on 16 kHz samples, and return its activations and events."""
    with contextlib.redirect_stdout(io.StringIO()):
        return dict(transcriber.transcribe(audio, midi_path and str(midi_path)))
