"""Scores on held-out recordings, through the same path as any transcription."""

import numpy as np
import torch
from torch import nn

from formats.audio.decoding import decode_audio
from formats.audio.excerpt import Excerpt
from formats.audio.waveform import SAMPLE_RATE
from formats.errors import RecordingError, UsageError
from formats.manifest.corpus_pieces import training_pieces
from model.core.spec import ModelSpec
from model.scoring.metrics import score_performance
from model.training.config import ValidationSettings
from model.training.recordings import sounding_labels
from model.transcriber import transcriber_for

_NOTE_SCORES = ("frame_f1", "note_f1", "note_offset_f1", "note_offset_velocity_f1", "velocity_error", "velocity_bias")
_PEDAL_SCORES = ("pedal_frame_f1", "pedal_f1", "pedal_200ms_f1")


class Validation:
    """Held-out excerpts, decoded once at `rate` Hz and kept in memory."""

    def __init__(self, settings: ValidationSettings, rate: int = SAMPLE_RATE) -> None:
        self.every, self._rate = settings.every, rate
        pieces = [
            piece
            for pattern in settings.patterns
            for piece in training_pieces(settings.dataset, settings.split, pattern, settings.where)
        ]
        self._examples = []
        for piece in pieces[:: max(1, len(pieces) // settings.pieces)][: settings.pieces]:
            try:
                start_s, end_s = piece.excerpt
                excerpt = Excerpt(start_s, min(end_s, start_s + settings.seconds))
                waveform = decode_audio(piece.audio, excerpt, rate=rate, track=piece.track).waveform
            except RecordingError as error:
                raise UsageError(f"Cannot validate on {piece.audio}: {error}.") from error
            self._examples.append((waveform.read(), sounding_labels(piece).overlapping(0, waveform.duration_s)))

    def scores(self, network: nn.Module, spec: ModelSpec, device: torch.device) -> dict[str, float]:
        """Transcribe the excerpts with `network`, and return the mean of each metric by name."""
        transcriber = transcriber_for(network, spec, device)
        rows = [
            score_performance(labels, transcriber.transcribe(audio, self._rate).extended_by_pedal())
            for audio, labels in self._examples
        ]
        names = (_NOTE_SCORES if transcriber.gives_notes else ()) + (_PEDAL_SCORES if transcriber.gives_pedal else ())
        return {
            name: float(np.mean(values)) for name in names if (values := [row[name] for row in rows if name in row])
        }
