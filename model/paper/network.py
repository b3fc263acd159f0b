"""The note and pedal networks of Kong et al., as released. This is the plain definition; see also `fast`."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Literal

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.checkpoint import checkpoint

from formats.performance import KEY_COUNT
from model.core.features import LogMel

Condition = Literal["onset", "offset", "velocity"]

_CHANNELS = (48, 64, 96, 128)
# The released weights were trained with this, not torch's 1e-5, in every 2-D norm.
_NORM_EPS = 0.01
_HIDDEN = 256
# The paper's batch has three times as many, and its activations would take over 20 GB.
_MOST_FRAMES_KEPT = 4000


class ConvBlock(nn.Module):
    """Two 3x3 convolutions with batch norm and ReLU, then average pooling over pairs of bins."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.conv1 = nn.Conv2d(inputs, outputs, 3, padding=1, bias=False)
        self.norm1 = nn.BatchNorm2d(outputs, eps=_NORM_EPS)
        self.conv2 = nn.Conv2d(outputs, outputs, 3, padding=1, bias=False)
        self.norm2 = nn.BatchNorm2d(outputs, eps=_NORM_EPS)

    def forward(self, image: Tensor) -> Tensor:
        """Map [batch, inputs, frames, bins] to [batch, outputs, frames, bins / 2]."""
        image = self.norm1(self.conv1(image)).relu()
        image = self.norm2(self.conv2(image)).relu()
        return functional.dropout(functional.avg_pool2d(image, (1, 2)), 0.2, self.training)


class Recurrent(nn.Module):
    """Bidirectional GRU layers under a linear layer that gives logits."""

    def __init__(self, inputs: int, outputs: int, layers: int) -> None:
        super().__init__()
        self.gru = nn.GRU(inputs, _HIDDEN, layers, bidirectional=True)
        self.output = nn.Linear(2 * _HIDDEN, outputs)

    def forward(self, sequence: Tensor) -> Tensor:
        """Map [batch, frames, inputs] to logits, [batch, frames, outputs]."""
        # With `batch_first`, a CPU projects each frame alone, and in bfloat16 it copies the weights for each.
        states, _ = self.gru(sequence.transpose(0, 1).contiguous())
        logits: Tensor = self.output(functional.dropout(states, 0.5, self.training))
        return logits.transpose(0, 1)


class Branch(nn.Module):
    """The paper's "acoustic model": one for each output."""

    EMBEDDING = 768

    def __init__(self, outputs: int) -> None:
        super().__init__()
        self.blocks = nn.Sequential(*map(ConvBlock, (1, *_CHANNELS), _CHANNELS))
        self.embed = nn.Linear(_CHANNELS[-1] * (LogMel.BINS >> len(_CHANNELS)), self.EMBEDDING, bias=False)
        self.embed_norm = nn.BatchNorm1d(self.EMBEDDING)
        self.head = Recurrent(self.EMBEDDING, outputs, layers=2)

    def forward(self, image: Tensor) -> Tensor:
        """Map [batch, 1, frames, 229] to logits, [batch, frames, outputs]."""
        frames = self.embed(self.blocks(image).transpose(1, 2).flatten(2))
        logits: Tensor = self.head(functional.dropout(self.embed_norm(frames.mT).mT.relu(), 0.5, self.training))
        return logits


def _recomputed(branch: nn.Module, image: Tensor) -> Tensor:
    """Gradient checkpointing that leaves the batch norms' running statistics as one pass would."""

    @contextlib.contextmanager
    def statistics_kept() -> Iterator[None]:
        before = [buffer.clone() for buffer in branch.buffers()]
        try:
            yield
        finally:
            for buffer, value in zip(branch.buffers(), before, strict=True):
                buffer.data.copy_(value)

    logits: Tensor = checkpoint(
        branch, image, use_reentrant=False, context_fn=lambda: (contextlib.nullcontext(), statistics_kept())
    )
    return logits


class BranchedNetwork(nn.Module):
    """Waveform to logits, 100 frames a second, through one branch for each named output."""

    def __init__(self, names: Sequence[str], outputs: int) -> None:
        super().__init__()
        self.features = LogMel()
        self.input_norm = nn.BatchNorm2d(LogMel.BINS, eps=_NORM_EPS)
        self.branches = nn.ModuleDict({name: Branch(outputs) for name in names})

    def forward(self, waveform: Tensor) -> dict[str, Tensor]:
        """Map [batch, samples] at 16 kHz to logits by name, each [batch, frames, outputs]."""
        image = self.normalised(self.features(waveform))
        is_large = self.training and image.is_cpu and image[..., 0].numel() > _MOST_FRAMES_KEPT
        run = _recomputed if is_large else nn.Module.__call__
        return self.conditioned({name: run(branch, image) for name, branch in self.branches.items()})

    def normalised(self, log_mel: Tensor) -> Tensor:
        """Apply the input batch norm to [batch, frames, 229], and return [batch, 1, frames, 229]."""
        image: Tensor = self.input_norm(log_mel.mT[..., None]).permute(0, 3, 2, 1)
        return image

    def conditioned(self, logits: dict[str, Tensor]) -> dict[str, Tensor]:
        """Return the final logits from the branches' own. Here they are the same."""
        return logits


class PedalNetwork(BranchedNetwork):
    """The sustain pedal's onset, offset and frame branches."""

    def __init__(self) -> None:
        super().__init__(("pedal_onset", "pedal_offset", "pedal_frame"), 1)


class NoteNetwork(BranchedNetwork):
    """Velocity conditions the onsets; onsets and offsets condition the frames."""

    def __init__(self, outputs: Sequence[str], conditioning: Sequence[Condition]) -> None:
        if not {"frame", *conditioning} <= set(outputs) <= {"frame", "onset", "offset", "velocity"}:
            raise ValueError("outputs must be frame and any of onset, offset and velocity, and cover the conditioning")
        super().__init__(outputs, KEY_COUNT)
        self._frame_inputs = [name for name in ("onset", "offset") if name in conditioning]
        self.onset_head = Recurrent(2 * KEY_COUNT, KEY_COUNT, 1) if "velocity" in conditioning else None
        self.frame_head = (
            Recurrent((1 + len(self._frame_inputs)) * KEY_COUNT, KEY_COUNT, 1) if self._frame_inputs else None
        )

    def conditioned(self, logits: dict[str, Tensor]) -> dict[str, Tensor]:
        """Return the logits with those of onsets and frames recomputed by their conditioning GRUs."""
        logits = dict(logits)
        if self.onset_head:
            # The square root, in a form whose gradient stays finite where the sigmoid underflows.
            root = (functional.logsigmoid(logits["onset"]) / 2).exp()
            evidence = [logits["onset"].sigmoid(), root * logits["velocity"].detach().sigmoid()]
            logits["onset"] = self.onset_head(torch.cat(evidence, dim=2))
        if self.frame_head:
            evidence = [logits["frame"], *(logits[name].detach() for name in self._frame_inputs)]
            logits["frame"] = self.frame_head(torch.cat(evidence, dim=2).sigmoid())
        return logits


class PaperNetwork(nn.ModuleDict):
    """The note and pedal networks, which are trained separately. Either may be absent."""

    def __init__(
        self,
        parts: Sequence[str] = ("note", "pedal"),
        outputs: Sequence[str] = ("frame", "onset", "offset", "velocity"),
        conditioning: Sequence[Condition] = ("onset", "offset", "velocity"),
    ) -> None:
        super().__init__(
            {part: NoteNetwork(outputs, conditioning) if part == "note" else PedalNetwork() for part in parts}
        )
        for layer in self.modules():
            if isinstance(layer, nn.Conv2d | nn.Linear):
                nn.init.xavier_uniform_(layer.weight)

    def forward(self, waveform: Tensor) -> dict[str, Tensor]:
        """Map [batch, samples] at 16 kHz to both networks' logits by name, at 100 frames a second."""
        return {name: logits for part in self.values() for name, logits in part(waveform).items()}
