"""The paper's networks, rearranged for speed. Tests hold the output to that of the plain ones in `model.paper.network`.

The convolutions see only 15 frames either way, so overlapping segments share all but their edges, and
padding is convolved only until it turns constant. The recurrent layers still run on every whole segment.
"""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

import torch
from torch import Tensor, nn

from model.core.features import LogMel
from model.core.runtime import core_pool
from model.inference.runner import Activations, NetworkRunner
from model.inference.segments import Segment
from model.paper.folded_convolutions import REACH, FoldedConvolutions
from model.paper.network import Branch, BranchedNetwork, PaperNetwork

_ITEM = TypeVar("_ITEM")
_RESULT = TypeVar("_RESULT")

_FRAMES, _STRIDE = 1001, 500
_STFT_REACH = -(-LogMel.WINDOW // 2 // LogMel.HOP)
# Frames this near to an end of a segment depend on where it was cut.
_EDGE = _STFT_REACH + REACH
_SHARED = slice(_STRIDE + _EDGE, -_EDGE)
_SEGMENT_BYTES = 150 << 20
_CPU_BATCH = 12


class FastPaperRunner(NetworkRunner):
    """On a CPU the cores share out the work of one batch, which keeps the recurrent layers' batches large.

    It takes the network over: the recurrent layers' weights become `dtype`.
    """

    def __init__(
        self, network: PaperNetwork, device: torch.device, dtype: torch.dtype, uses_pedal_onset: bool = False
    ) -> None:
        super().__init__(network, device, dtype, _SEGMENT_BYTES)
        self.concurrency = 1
        if device.type == "cpu":
            self.batch_size = _CPU_BATCH
        for layer in network.modules():
            if isinstance(layer, nn.GRU):
                # Autocast would convert these weights again at every frame.
                layer.to(dtype)
        self._parts = [part for part in network.values() if isinstance(part, BranchedNetwork)]
        self._branches = {
            name: (part, branch, FoldedConvolutions(branch, dtype))
            for part in self._parts
            for name, branch in part.branches.items()
            if isinstance(branch, Branch) and (uses_pedal_onset or name != "pedal_onset")
        }

    def activations(self, segments: Sequence[Segment]) -> list[Activations]:
        log_mel = self._features(segments)
        images = {part: part.normalised(log_mel)[:, 0] for part in self._parts}

        handed_on = {segment: segment.memo.get(segment.index) for segment in segments}
        shares = [
            bool(handed_on[segment]) or (row > 0 and _follows(segments[row - 1], segment))
            for row, segment in enumerate(segments)
        ]

        def convolve(task: tuple[str, int]) -> tuple[Tensor, Tensor]:
            name, row = task
            part, _, convolutions = self._branches[name]
            return _own_frames(images[part][row], segments[row].sounding, shares[row], convolutions)

        tasks = list(itertools.product(self._branches, range(len(segments))))
        own = dict(zip(tasks, self._map(convolve, tasks), strict=True))
        overlaps: list[dict[str, Tensor]] = [{} for _ in segments]

        def branch_logits(name: str) -> Tensor:
            embeddings = []
            for row, segment in enumerate(segments):
                head, tail = own.pop((name, row))
                middle = [(handed_on[segment] or overlaps[row - 1])[name]] if shares[row] else []
                embeddings.append(torch.cat([head, *middle, tail]))
                overlaps[row][name] = embeddings[-1][_SHARED].clone()
            logits: Tensor = self._branches[name][1].head(torch.stack(embeddings))
            return logits

        raw = dict(zip(self._branches, self._map(branch_logits, self._branches), strict=True))
        for segment, overlap in zip(segments, overlaps, strict=True):
            segment.memo.clear()
            if not segment.is_last:
                segment.memo[segment.index + 1] = overlap
        finished = self._map(
            lambda part: part.conditioned({name: raw[name] for name in part.branches if name in raw}), self._parts[:1]
        )
        return self.download(raw | finished[0], segments)

    def _features(self, segments: Sequence[Segment]) -> Tensor:
        features = self._parts[0].features
        return torch.cat(
            self._map(features, self.upload(segments).split(1 if self.device.type == "cpu" else len(segments)))
        )

    def _map(self, work: Callable[[_ITEM], _RESULT], items: Iterable[_ITEM]) -> list[_RESULT]:
        if self.device.type != "cpu":
            return list(map(work, items))

        def in_mode(item: _ITEM) -> _RESULT:
            with self.inference():
                return work(item)

        return list(core_pool(self.cores).map(in_mode, items))


def _follows(earlier: Segment, segment: Segment) -> bool:
    return earlier.memo is segment.memo and earlier.index + 1 == segment.index


def _own_frames(
    image: Tensor, sounding: int, shares: bool, convolve: Callable[[Tensor], Tensor]
) -> tuple[Tensor, Tensor]:
    """A segment's embedding before and after the frames that it shares with the one before it, if it `shares`."""
    # From here on the input is constant, so the output is too, from REACH later until REACH before the end.
    silent_from = -(-sounding // LogMel.HOP) + _STFT_REACH
    start = _STRIDE + 1 - _EDGE if shares else 0
    stop = min(_FRAMES, max(silent_from, start) + 2 * REACH + 1)
    fresh = convolve(image[max(0, start - REACH) : stop])[min(start, REACH) :]
    tail = torch.cat([fresh[:-REACH], fresh[-REACH - 1].expand(_FRAMES - stop, -1), fresh[-REACH:]])
    return convolve(image[: _EDGE + REACH])[:_EDGE] if shares else tail[:0], tail
