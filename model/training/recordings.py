"""Training recordings, decoded once into a cache so that a clip is one small read. MAESTRO does not fit in memory."""

import functools
import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from formats.atomic import atomic_file
from formats.audio.decoding import decode_audio
from formats.audio.excerpt import WHOLE
from formats.audio.waveform import SAMPLE_RATE
from formats.digests import text_digest
from formats.errors import RecordingError, UsageError
from formats.manifest.dataset import Piece
from formats.midi import read_midi_with_depth
from formats.performance import Array, Performance
from model.inference.level import frame_measures, tone_level
from model.training.rendering.scores import Score

_SAMPLE = np.dtype("<f2")
_HEADER = np.dtype("<f8")


@dataclass(frozen=True)
class CachedRecording:
    """A decoded recording on disk: `length` samples with RMS `level`, and its pedal-extended labels.

    The file holds the RMS, then float16 samples scaled to unit RMS, so rounding noise is 66 dB down at any level.
    """

    path: Path
    length: int
    level: float
    labels: Performance

    def read(self, start: int, count: int) -> Array:
        """Return up to `count` float32 samples from sample `start`, at the recording's original level."""
        samples = np.fromfile(self.path, _SAMPLE, count, offset=_HEADER.itemsize + start * _SAMPLE.itemsize)
        return samples.astype(np.float32) * np.float32(self.level)

    @functools.cached_property
    def tone_level(self) -> float:
        """The recording's level, measured only on frames in which notes sound."""
        size = 1 << 19
        measures = [frame_measures(self.read(start, size)) for start in range(0, self.length, size)]
        return tone_level(np.concatenate(measures, axis=1), self.level)


def read_labels(path: str) -> Performance:
    """Return the notes and pedal of a MIDI file. Raises `UsageError` if it cannot be read."""
    return read_score(path).performance


def sounding_labels(piece: Piece) -> Performance:
    """Return a piece's labels, with notes extended by the pedal, timed from the start of its excerpt."""
    labels = read_labels(piece.midi).extended_by_pedal()
    return labels if piece.midi_is_cut or piece.excerpt == WHOLE else labels.within(*piece.excerpt)


def read_score(path: str) -> Score:
    """Return a MIDI file's performance and continuous pedal depth. Raises `UsageError` if it cannot be read."""
    try:
        return Score(*read_midi_with_depth(path))
    except (OSError, RecordingError) as error:
        raise UsageError(
            f"Cannot train on {path}: {getattr(error, 'strerror', error)}. Fix it, or take it out of the dataset."
        ) from error


def cached_recording(piece: Piece, cache: Path, rate: int = SAMPLE_RATE) -> CachedRecording:
    """Decode a piece at `rate` Hz into the folder `cache`, unless it is there already, and return it."""
    try:
        state = os.stat(piece.audio)
        variant = piece.excerpt.label
        if piece.track:
            variant += f" track {piece.track}"
        if rate != SAMPLE_RATE:
            variant += f" {rate} Hz"
        path = cache / f"{text_digest(f'{piece.audio} {state.st_size} {state.st_mtime_ns}{variant}')}.f16"
        waveform = (
            None if path.exists() else decode_audio(piece.audio, piece.excerpt, rate=rate, track=piece.track).waveform
        )
    except (OSError, RecordingError) as error:
        raise UsageError(
            f"Cannot train on {piece.audio}: {getattr(error, 'strerror', error)}. Fix it, "
            "or take it out of the dataset."
        ) from error
    if waveform is not None:
        level = max(waveform.rms, 1e-6)
        with atomic_file(path) as file:
            file.write(np.array(level, _HEADER).tobytes())
            for block in waveform.blocks(1 << 20):
                file.write((block / level).astype(_SAMPLE).tobytes())
    length = (path.stat().st_size - _HEADER.itemsize) // _SAMPLE.itemsize
    return CachedRecording(path, length, float(np.fromfile(path, _HEADER, 1)[0]), sounding_labels(piece))
