"""Scores on held-out recordings, through the same path as any transcription."""

import numpy as np
import torch
from torch import nn

from formats.audio.decoding import decode_audio
from formats.audio.excerpt import Excerpt
from formats.errors import RecordingError, UsageError
from formats.manifest.dataset import read_pieces
from model.core.spec import ModelSpec
from model.scoring.metrics import score_performance
from model.training.config import ValidationSettings
from model.training.recordings import read_labels
from model.transcriber import NetworkTranscriber

_NOTE_SCORES = ("frame_f1", "note_f1", "note_offset_f1", "note_offset_velocity_f1", "velocity_error", "velocity_bias")
_PEDAL_SCORES = ("pedal_frame_f1", "pedal_f1", "pedal_200ms_f1")


class Validation:
    def __init__(self, settings: ValidationSettings) -> None:
        self.every = settings.every
        pieces = [
            piece for pattern in settings.patterns for piece in read_pieces(settings.dataset, settings.split, pattern)
        ]
        self._examples = []
        for piece in pieces[:: max(1, len(pieces) // settings.pieces)][: settings.pieces]:
            try:
                waveform = decode_audio(piece.audio, Excerpt(0, settings.seconds)).waveform
            except RecordingError as error:
                raise UsageError(f"Cannot validate on {piece.audio}: {error}.") from error
            self._examples.append(
                (waveform.read(), read_labels(piece.midi).extended_by_pedal().overlapping(0, waveform.duration_s))
            )

    def scores(self, network: nn.Module, spec: ModelSpec, device: torch.device) -> dict[str, float]:
        transcriber = NetworkTranscriber(network, spec, device)
        rows = [
            score_performance(labels, transcriber.transcribe(audio).extended_by_pedal())
            for audio, labels in self._examples
        ]
        names = _NOTE_SCORES * transcriber.gives_notes + _PEDAL_SCORES * transcriber.gives_pedal
        return {
            name: float(np.mean(values)) for name in names if (values := [row[name] for row in rows if name in row])
        }
