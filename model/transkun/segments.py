"""Where Transkun's 16 s segments lie in a recording."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from formats.audio.waveform import Waveform
from model.inference.segments import Segment

SAMPLE_RATE = 44_100
HOP = 1024
FRAME_RATE = SAMPLE_RATE / HOP
SEGMENT_S = 16
OWN_OVERLAP_S = 8.0

_SEGMENT_SAMPLES = SEGMENT_S * SAMPLE_RATE
# A note that is struck in a recording's first moment needs some silence before it to count as struck.
_SHORT_LEAD_S = 0.25


@dataclass(frozen=True)
class Layout:
    """The segments for an overlap in seconds. At Transkun's default, the first and last are half silence."""

    overlap_s: float

    @property
    def is_own(self) -> bool:
        """Whether the overlap is Transkun's default."""
        return self.overlap_s == OWN_OVERLAP_S

    @property
    def lead_s(self) -> float:
        """Seconds of silence before the recording."""
        return OWN_OVERLAP_S if self.is_own else _SHORT_LEAD_S

    @property
    def stride(self) -> int:
        """Frames from the start of one segment to the next."""
        return min(math.ceil((SEGMENT_S - self.overlap_s) * FRAME_RATE), _SEGMENT_SAMPLES // HOP)

    def split(self, waveform: Waveform) -> Iterator[Segment]:
        """Yield the segments of a 44.1 kHz waveform in order."""
        step, length = self.stride * HOP, len(waveform)
        for index, start in enumerate(range(-math.ceil(self.lead_s * SAMPLE_RATE), max(length, 1), step)):
            left = length - start
            is_last = left <= (step if self.is_own else _SEGMENT_SAMPLES)
            # The network misses most notes in a segment of any other length, so the last is padded.
            samples = waveform.read(start, start + _SEGMENT_SAMPLES)
            keep = slice(max(0, -start) // HOP, self.stride)
            yield Segment(samples, index, min(len(samples), left), keep, is_last, {}, self.stride)
            if is_last:
                return
