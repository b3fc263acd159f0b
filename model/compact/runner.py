"""Run the compact network in the form that suits the device."""

from collections.abc import Sequence

import torch

from model.compact.fast import with_cpu_kernels
from model.compact.network import CompactNetwork
from model.compact.padding import with_masked_lstms
from model.inference.runner import Activations, NetworkRunner
from model.inference.segments import Segment

_SEGMENT_BYTES = 100 << 20


class CompactRunner(NetworkRunner):
    """Uses compiled kernels on a CPU in float32, and one padded batch for segments of any lengths on a GPU."""

    def __init__(self, network: CompactNetwork, device: torch.device, dtype: torch.dtype) -> None:
        """`network` is left as it is, so training can go on with it."""
        if device.type != "cpu":
            network = with_masked_lstms(network)
        elif dtype == torch.float32:
            network = with_cpu_kernels(network)
        super().__init__(network, device, dtype, _SEGMENT_BYTES)

    def activations(self, segments: Sequence[Segment]) -> list[Activations]:
        """Return each segment's outputs for its kept frames, as probabilities by name."""
        lengths = [len(segment.samples) for segment in segments]
        if self.device.type == "cpu" or len(set(lengths)) == 1:
            return super().activations(segments)
        sample_counts = torch.tensor(lengths).to(self.device)
        return self.download(self.network(self.upload(segments), sample_counts), segments)
