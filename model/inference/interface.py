"""The one interface that every model has."""

import abc
import os
import warnings
from collections.abc import Sequence
from typing import Literal

import torch
from numpy.typing import ArrayLike

from formats.audio.decoding import decode_array, decode_audio
from formats.audio.waveform import SAMPLE_RATE
from formats.performance import Performance
from model.core.spec import DecodingSettings
from model.inference.batching import Batcher, Job


class Transcriber(abc.ABC):
    sample_rate = SAMPLE_RATE
    offsets: Literal["sounding", "key_release"] = "sounding"
    decoding: DecodingSettings | None = None
    """None for a model that has no thresholds."""
    gives_notes = True
    gives_pedal = True
    device: torch.device
    dtype = torch.float32

    @abc.abstractmethod
    def batcher(self, other_decodings: Sequence[DecodingSettings] = ()) -> Batcher:
        """For many recordings. Each is decoded with the model's own settings, then with any others."""

    def transcribe(self, audio: str | os.PathLike[str] | ArrayLike, sample_rate: int = SAMPLE_RATE) -> Performance:
        """Transcribe a media file, or an array of samples at `sample_rate`."""
        if isinstance(audio, str | os.PathLike):
            decoded = decode_audio(audio, rate=self.sample_rate)
            for detail in decoded.damage.values():
                warnings.warn(f"{audio}: {detail}", stacklevel=2)
            waveform = decoded.waveform
        else:
            waveform = decode_array(audio, sample_rate, self.sample_rate)
        batcher = self.batcher()
        (job,) = [*batcher.add(Job(waveform)), *batcher.flush()]
        if job.error:
            raise job.error
        return job.performances[0]
