"""The one interface that every model has."""

import abc
import os
import warnings
from collections.abc import Sequence
from typing import Literal

import torch
from numpy.typing import ArrayLike
from torch import nn

from formats.audio import decode_array, decode_audio
from formats.performance import Performance
from formats.waveform import SAMPLE_RATE
from model.batching import Batcher, Job, SegmentBatcher
from model.paper import PaperNetwork
from model.runner import Runner
from model.spec import GEOMETRIES, DecodingSettings, ModelSpec

_COMPACT_SEGMENT_BYTES = 100 << 20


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


class NetworkTranscriber(Transcriber):
    """The paper's networks or the compact one, with the paper's decoder."""

    decoding: DecodingSettings

    def __init__(
        self, network: nn.Module, spec: ModelSpec, device: torch.device, dtype: torch.dtype = torch.float32
    ) -> None:
        self.decoding, self.device, self.dtype = spec.decoding, device, dtype
        self.geometry = GEOMETRIES[spec.network]
        self.runner: Runner
        if isinstance(network, PaperNetwork):
            # Numba, which this imports, would add half a second to every start of the compact model.
            from model.paper_fast import FastPaperRunner

            self.gives_notes, self.gives_pedal = "note" in network, "pedal" in network
            self.runner = FastPaperRunner(network, device, dtype, spec.decoding.pedal_onset_threshold is not None)
        else:
            self.runner = Runner(network, device, dtype, _COMPACT_SEGMENT_BYTES)

    def batcher(self, other_decodings: Sequence[DecodingSettings] = ()) -> Batcher:
        return SegmentBatcher(self.runner, self.geometry, [self.decoding, *other_decodings])
