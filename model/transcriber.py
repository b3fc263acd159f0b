"""The paper's networks and the compact one, behind the interface that every model has."""

from collections.abc import Sequence

import torch
from torch import nn

from model.core.spec import DecodingSettings, ModelSpec
from model.inference.batching import Batcher, SegmentBatcher
from model.inference.interface import Transcriber
from model.inference.runner import NetworkRunner
from model.paper.network import PaperNetwork

_COMPACT_SEGMENT_BYTES = 100 << 20


class NetworkTranscriber(Transcriber):
    """The paper's networks or the compact one, with the paper's decoder."""

    decoding: DecodingSettings

    def __init__(
        self, network: nn.Module, spec: ModelSpec, device: torch.device, dtype: torch.dtype = torch.float32
    ) -> None:
        self.decoding, self.device, self.dtype = spec.decoding, device, dtype
        self.geometry = spec.geometry
        self.runner: NetworkRunner
        if isinstance(network, PaperNetwork):
            # Numba, which this imports, would add half a second to every start of the compact model.
            from model.paper.fast import FastPaperRunner

            self.gives_notes, self.gives_pedal = "note" in network, "pedal" in network
            self.runner = FastPaperRunner(network, device, dtype, spec.decoding.pedal_onset_threshold is not None)
        else:
            self.runner = NetworkRunner(network, device, dtype, _COMPACT_SEGMENT_BYTES)

    def batcher(self, other_decodings: Sequence[DecodingSettings] = ()) -> Batcher:
        return SegmentBatcher(self.runner, self.geometry, [self.decoding, *other_decodings])
