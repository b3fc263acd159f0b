"""Cut a recording into overlapping 10 s segments whose kept frames tile it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from formats.audio.waveform import SAMPLE_RATE, Waveform
from formats.performance import Array
from model.core.spec import Geometry
from model.inference.level import level_of

SEGMENT_SAMPLES = 10 * SAMPLE_RATE
# A short last segment is rounded up to this, which bounds the number of shapes that kernels are built for.
_LENGTH_STEP = SAMPLE_RATE // 5


@dataclass(frozen=True, eq=False)
class Segment:
    """A stretch of audio for the network. `keep` selects the output frames that belong to it."""

    samples: Array
    index: int
    sounding: int
    """Samples before the padding."""
    keep: slice
    is_last: bool
    memo: dict[Any, Any]
    """Shared by a recording's segments, so that a runner can reuse work where they overlap."""
    stride: int = 500
    """Frames from its start to that of the next."""


def split(waveform: Waveform, geometry: Geometry) -> Iterator[Segment]:
    """Yield the segments of a 16 kHz waveform in order, normalised if `geometry` asks for it."""
    hop, margin = SAMPLE_RATE // geometry.frame_rate, geometry.margin_frames
    stride = SEGMENT_SAMPLES // hop - 2 * margin
    step = SEGMENT_SAMPLES if geometry.pads_to_whole_segments else _LENGTH_STEP
    padded = max(1, math.ceil(len(waveform) / step)) * step
    frames = len(waveform) // hop + 1
    gain = 1 / level_of(waveform, geometry.level_rule) if geometry.levels_input else 1
    memo: dict[Any, Any] = {}
    for index, first in enumerate(range(0, frames, stride)):
        start, stop = first * hop, first * hop + SEGMENT_SAMPLES
        stop = stop if geometry.pads_to_whole_segments else min(stop, padded)
        is_last = stop >= padded or first + margin + stride >= frames
        keep = slice(margin if index else 0, frames - first if is_last else margin + stride)
        sounding = min(stop, len(waveform)) - start
        yield Segment(waveform.read(start, stop) * gain, index, sounding, keep, is_last, memo, stride)
        if is_last:
            return
