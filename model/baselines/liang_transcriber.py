"""Liang's pedal detection: a pedalled segment is kept only if the onset network also fires at its start."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from scipy.ndimage import median_filter
from torch import Tensor

from formats.audio.waveform import Waveform
from formats.errors import UsageError
from formats.performance import Array, Pedals, Performance
from model.baselines.liang import (
    AFTER_PRESS,
    BEFORE_PRESS,
    FRAME_RATE,
    SEGMENT_FRAMES,
    WINDOW_FRAMES,
    Detector,
    LiangNetwork,
)
from model.core.spec import DecodingSettings, ModelSpec
from model.inference.batching import Batcher, PipelinedBatcher, StreamDecoder
from model.inference.interface import Transcriber
from model.inference.runner import Activations, NetworkRunner
from model.inference.segments import Segment

_STEP, _KEPT, _MARGIN = 10, 1000, 60
_ONSET_MEDIAN, _SEGMENT_MEDIAN, _ONSET_REACH = 15, 3, 5
_EXCERPTS_AT_ONCE = 8
_SEGMENT_BYTES = 100 << 20


class LiangTranscriber(Transcriber):
    """Transcribes the sustain pedal only, with the networks of `LiangNetwork`."""

    gives_notes = False
    overlap_s = longest_overlap_s = 2 * _MARGIN / FRAME_RATE
    decoding: DecodingSettings

    def __init__(
        self, network: LiangNetwork, spec: ModelSpec, device: torch.device, dtype: torch.dtype = torch.float32
    ) -> None:
        self.decoding, self.device, self.dtype, self.sample_rate = spec.decoding, device, dtype, network.sample_rate
        self.runner, self.correct_tuning = _LiangRunner(network, device, dtype, spec.decoding), spec.correct_tuning

    def batcher(self, other_decodings: Sequence[DecodingSettings] = ()) -> Batcher:
        """Return a batcher. Raises `UsageError` for further decodings or a changed overlap."""
        if other_decodings or "overlap_s" in self.adjustments:
            raise UsageError("Liang's networks take neither --sweep nor --overlap_s.")
        return self.adjusted(_LiangBatcher(self.runner, self.decoding))


class _LiangRunner(NetworkRunner):
    """For each 100 ms, `segment` is the pedal probability, and `onset` the highest press probability nearby."""

    network: LiangNetwork

    def __init__(
        self, network: LiangNetwork, device: torch.device, dtype: torch.dtype, settings: DecodingSettings
    ) -> None:
        super().__init__(network, device, dtype, _SEGMENT_BYTES)
        self._threshold = settings.pedal_frame_threshold

    def activations(self, segments: Sequence[Segment]) -> list[Activations]:
        return [
            self._detect(mel, segment)
            for mel, segment in zip(self.network(self.upload(segments)), segments, strict=True)
        ]

    def _detect(self, mel: Tensor, segment: Segment) -> Activations:
        # Two more steps before and one after serve the median, and show whether the first step starts a stretch.
        starts = _MARGIN + _STEP * np.arange(-2, -(-segment.keep.stop // _STEP) + 1)
        tiled = np.arange(SEGMENT_FRAMES) % WINDOW_FRAMES - (WINDOW_FRAMES - _STEP) // 2
        probability = median_filter(
            _probabilities(self.network.segment, mel, starts[:, None] + tiled), _SEGMENT_MEDIAN
        )[1:-1]
        is_down, onset = probability > self._threshold, np.zeros(len(probability) - 1, np.float32)
        is_down[0] &= segment.index > 0
        # The onset network slides by 10 ms, but its output matters only where a stretch starts.
        reach = _ONSET_REACH + _ONSET_MEDIAN // 2
        for step in np.flatnonzero(is_down[1:] & ~is_down[:-1]):
            moments = starts[step + 2] + np.arange(-reach, reach + 1)
            near = _probabilities(self.network.onset, mel, moments[:, None] + np.arange(-BEFORE_PRESS, AFTER_PRESS))
            onset[step] = median_filter(near, _ONSET_MEDIAN)[_ONSET_MEDIAN // 2 : -(_ONSET_MEDIAN // 2)].max()
        return {"segment": probability[1:], "onset": onset}


def _probabilities(detector: Detector, mel: Tensor, frames: Array) -> Array:
    batches = torch.from_numpy(frames).split(_EXCERPTS_AT_ONCE if mel.device.type == "cpu" else len(frames))
    probabilities = torch.cat([detector(mel[batch]) for batch in batches]).float().softmax(1)[:, 1].cpu().numpy()
    if not np.isfinite(probabilities).all():
        raise FloatingPointError("the network's output is not finite")
    return probabilities


class _LiangBatcher(PipelinedBatcher):
    def __init__(self, runner: NetworkRunner, settings: DecodingSettings) -> None:
        super().__init__(runner, FRAME_RATE)
        self._settings = settings

    def segments(self, waveform: Waveform) -> Iterator[Segment]:
        hop = waveform.rate // FRAME_RATE
        frames = len(waveform) // hop + 1
        for index, first in enumerate(range(0, frames, _KEPT)):
            samples = waveform.read((first - _MARGIN) * hop, (first + _KEPT + _MARGIN) * hop)
            yield Segment(
                samples, index, len(samples), slice(0, min(_KEPT, frames - first)), first + _KEPT >= frames, {}
            )

    def decoder(self) -> StreamDecoder:
        return _Fusion(self._settings)


class _Fusion(StreamDecoder):
    def __init__(self, settings: DecodingSettings) -> None:
        self._settings = settings
        self._blocks: list[Activations] = []

    def feed(self, activations: Activations) -> None:
        self._blocks.append(activations)

    def finish(self, duration_s: float) -> list[Performance]:
        segment, onset = (np.concatenate([block[name] for block in self._blocks]) for name in ("segment", "onset"))
        return [Performance(pedals=fuse(segment, onset, self._settings, duration_s))]


def fuse(segment: Array, onset: Array, settings: DecodingSettings, duration_s: float) -> Pedals:
    """Return the pedal presses, from the two detectors' probabilities for each 100 ms.

    A run of `segment` above its threshold is kept if `onset` is above its own at the run's start. With no
    `pedal_onset_threshold`, every run is kept.
    """
    spans = np.flatnonzero(np.diff(segment > settings.pedal_frame_threshold, prepend=False, append=False)).reshape(
        -1, 2
    )
    spans = spans[onset[spans[:, 0]] > (settings.pedal_onset_threshold or -1)]
    times = np.minimum(spans * _STEP / FRAME_RATE, duration_s)
    pedals = Pedals.of(times[:, 0], times[:, 1], [segment[start:stop].mean() for start, stop in spans])
    return pedals[pedals.offset - pedals.onset > settings.shortest_pedal_s]
