"""The paper's networks, rearranged for speed. Tests compare them with the plain ones in `model.paper.network`.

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
_Images = dict[BranchedNetwork, Tensor]

_FRAMES = 1001
_STFT_REACH = -(-LogMel.WINDOW // 2 // LogMel.HOP)
# Frames this near to an end of a segment depend on where it was cut.
_EDGE = _STFT_REACH + REACH
_SEGMENT_BYTES = 200 << 20
# A joined batch is rounded up to this many frames, which bounds the number of shapes that cuDNN plans for.
_JOINED_STEP = 64
# Each segment in a batch takes some 50 MB, and twice as many would be only a few percent faster.
_CPU_BATCH = 6
# More than this are convolved in two halves, which halves the largest tensors.
_MOST_FRAMES_AT_ONCE = 600


class FastPaperRunner(NetworkRunner):
    """Runs the paper's networks. On a CPU the cores share one batch, which keeps the GRUs' batches large.

    It modifies `network`: the GRUs' weights become `dtype`, and the layers that it has folded are deleted.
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
        for part in self._parts:
            for name, branch in list(part.branches.items()):
                del branch.blocks, branch.embed
                if name not in self._branches:
                    del part.branches[name]

    def activations(self, segments: Sequence[Segment]) -> list[Activations]:
        """Return each segment's outputs for its kept frames, as probabilities by name."""
        log_mel = self._features(segments)
        images = {part: part.normalised(log_mel)[:, 0] for part in self._parts}
        run_branches = self._branches_on_cpu if self.device.type == "cpu" else self._branches_on_gpu
        raw = run_branches(images, segments)
        finished = self._map(
            lambda part: part.conditioned({name: raw[name] for name in part.branches if name in raw}), self._parts[:1]
        )
        return self.download(raw | finished[0], segments)

    def _branches_on_gpu(self, images: _Images, segments: Sequence[Segment]) -> dict[str, Tensor]:
        """Each branch's logits, from one pass of its convolutions over the whole batch."""
        sources, positions = (indices.to(self.device) for indices in _joined_layout(segments))
        is_frame, sources = sources >= 0, sources.clamp(min=0)
        raw = {}
        for name, (part, branch, convolutions) in self._branches.items():
            embedded = convolutions(images[part].flatten(0, 1)[sources], is_frame)
            raw[name] = branch.head(embedded[positions.T].transpose(0, 1))
        return raw

    def _branches_on_cpu(self, images: _Images, segments: Sequence[Segment]) -> dict[str, Tensor]:
        """Each branch's logits, with its convolutions run on one segment at a time, which stays in cache."""
        handed_on = [segment.memo.get(segment.index) for segment in segments]
        follows = [row > 0 and _follows(segments[row - 1], segment) for row, segment in enumerate(segments)]
        shares = [
            segment.stride < _FRAMES - 2 * _EDGE and (bool(memo) or is_next)
            for segment, memo, is_next in zip(segments, handed_on, follows, strict=True)
        ]
        overlaps: list[dict[str, Tensor]] = [{} for _ in segments]
        embeddings: dict[str, Tensor] = {}

        def convolve(task: tuple[str, int]) -> None:
            name, row = task
            part, _, convolutions = self._branches[name]
            head, tail = _own_frames(
                images[part][row], segments[row].sounding, shares[row], convolutions, segments[row].stride
            )
            embeddings[name][: len(head), row], embeddings[name][_FRAMES - len(tail) :, row] = head, tail

        def branch_logits(name: str) -> Tensor:
            frames = embeddings.pop(name)
            for row, (segment, memo) in enumerate(zip(segments, handed_on, strict=True)):
                shared = slice(segment.stride + _EDGE, -_EDGE)
                if shares[row]:
                    frames[_EDGE : -segment.stride - _EDGE, row] = (
                        frames[shared, row - 1] if follows[row] or not memo else memo[name]
                    )
                if not segment.is_last and not any(follows[row + 1 : row + 2]):
                    overlaps[row][name] = frames[shared, row].clone()
            logits: Tensor = self._branches[name][1].head(frames.transpose(0, 1))
            return logits

        names = list(self._branches)
        raw: dict[str, Tensor] = {}
        # A branch's embeddings are large, so only as many are alive as there are cores to run their recurrent layers.
        for group in (names[start : start + self.cores] for start in range(0, len(names), self.cores)):
            for name in group:
                embeddings[name] = torch.empty(_FRAMES, len(segments), Branch.EMBEDDING, dtype=self.dtype)
            self._map(convolve, itertools.product(group, range(len(segments))))
            raw.update(zip(group, self._map(branch_logits, group), strict=True))
        for segment, overlap in zip(segments, overlaps, strict=True):
            segment.memo.clear()
            if overlap:
                segment.memo[segment.index + 1] = overlap
        return raw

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


def _joined_layout(segments: Sequence[Segment]) -> tuple[Tensor, Tensor]:
    """Join all the frames that a batch needs convolved into one sequence.

    Returns the sequence as indices into the batch's flattened frames, with -1 for the gaps between pieces, and the
    position in it of each segment's embedding, as [batch, frames].
    """
    sources: list[int] = []

    def append(piece: Tensor) -> Tensor:
        start = len(sources)
        sources.extend([*piece[:, 0].tolist(), -1])
        return torch.arange(start, start + len(piece))[:, None]

    positions: list[Tensor] = []
    for row, segment in enumerate(segments):
        shares = segment.stride < _FRAMES - 2 * _EDGE and row > 0 and _follows(segments[row - 1], segment)
        indices = torch.arange(row * _FRAMES, (row + 1) * _FRAMES)[:, None]
        head, tail = _own_frames(indices, segment.sounding, shares, append, segment.stride)
        shared = [positions[-1][segment.stride + _EDGE : -_EDGE]] if shares else []
        positions.append(torch.cat([head, *shared, tail]))
    return torch.tensor(sources + [-1] * (-len(sources) % _JOINED_STEP)), torch.stack(positions)[..., 0]


def _own_frames(
    image: Tensor, sounding: int, shares: bool, convolve: Callable[[Tensor], Tensor], stride: int = 500
) -> tuple[Tensor, Tensor]:
    """A segment's embedding before and after the frames that it shares with the one before it, if it `shares`."""
    # From here on the input is constant, so the output is too, from REACH later until REACH before the end.
    silent_from = -(-sounding // LogMel.HOP) + _STFT_REACH
    start = _FRAMES - stride - _EDGE if shares else 0
    stop = min(_FRAMES, max(silent_from, start) + 2 * REACH + 1)
    cuts = [start, *([(start + stop) // 2] if stop - start > _MOST_FRAMES_AT_ONCE else []), stop]
    fresh = torch.cat(
        [
            convolve(image[max(0, first - REACH) : min(stop, last + REACH)])[min(first, REACH) :][: last - first]
            for first, last in itertools.pairwise(cuts)
        ]
    )
    tail = torch.cat([fresh[:-REACH], fresh[-REACH - 1].expand(_FRAMES - stop, -1), fresh[-REACH:]])
    return convolve(image[: _EDGE + REACH])[:_EDGE] if shares else tail[:0], tail
