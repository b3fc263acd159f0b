"""Join the events of overlapping segments into one performance."""

import math

import numpy as np

from formats.midi import PEDAL_DOWN_FROM, SUSTAIN_CONTROL
from formats.performance import Notes, Pedals, Performance
from model.inference.runner import Activations
from model.transkun.events import Event, EventReader
from model.transkun.segments import FRAME_RATE, SEGMENT_S, Layout

# Two segments that put an onset this many frames apart, or fewer, have found the same one.
_SAME_ONSET = 2.5
# An offset this near to a segment's end was predicted without the audio that follows.
_BLIND_S = 0.4


class Stitcher:
    """Collects one recording's events from its segments."""

    def __init__(self, reader: EventReader, layout: Layout) -> None:
        self._reader, self._layout = reader, layout
        self._events: list[list[Event]] = [[] for _ in reader.tracks]
        self._origin = 0
        self._search_from = np.full(len(reader.tracks), math.floor(layout.lead_s * FRAME_RATE) * layout.is_own)

    def feed(self, activations: Activations) -> None:
        """Take the next segment's activations."""
        origin, self._origin = self._origin, self._origin + self._layout.stride
        for track, new in enumerate(self._reader.events(activations, self._search_from, origin)):
            if self._layout.is_own:
                _continue_from_last_offset(self._events[track], new)
                settled = max((event.last_frame for event in new if event.has_offset), default=0)
                self._search_from[track] = max(0, settled - self._origin)
            elif origin:
                edge = origin - self._layout.stride + SEGMENT_S * FRAME_RATE
                _join_at_seam(self._events[track], new, (origin + edge) / 2, edge - _BLIND_S * FRAME_RATE)
            else:
                self._events[track] = new

    def finish(self, duration_s: float) -> Performance:
        """Return the performance, in seconds. Transkun gives a pedal as a note whose pitch is minus its controller."""
        rows = []
        for pitch, events in zip(self._reader.tracks, self._events, strict=True):
            kept = [event for event in events if event.has_offset or event is events[-1] or not self._layout.is_own]
            kept.sort(key=lambda event: event.start)
            limits = [*(event.start for event in kept[1:]), math.inf]
            rows += [(e.start, min(e.end, limit), pitch, e.velocity) for e, limit in zip(kept, limits, strict=False)]
        table = np.array(rows).reshape(-1, 4)
        table[:, :2] = np.clip(table[:, :2] / FRAME_RATE - self._layout.lead_s, 0, duration_s)
        table = table[table[:, 0] < table[:, 1]]
        notes = table[table[:, 2] > 0]
        pedals = table[(table[:, 2] == -SUSTAIN_CONTROL) & (table[:, 3] >= PEDAL_DOWN_FROM)]
        return Performance(
            Notes.of(notes[:, 0], notes[:, 1], notes[:, 2], notes[:, 3].clip(1, 127)),
            Pedals.of(pedals[:, 0], pedals[:, 1]),
        )


def _continue_from_last_offset(events: list[Event], new: list[Event]) -> None:
    """Transkun's own merging rule, which relies on segments overlapping by half."""
    for event in new:
        meets_last = bool(events) and event.start < events[-1].end
        if event.has_onset:
            events[len(events) - meets_last :] = [event]
        elif meets_last:
            events[-1].end, events[-1].has_offset = max(event.end, events[-1].end), event.has_offset


def _join_at_seam(events: list[Event], new: list[Event], seam: float, blind_from: float) -> None:
    """Take each onset from the segment on its side of the seam. A note across the seam takes the later offset."""
    beyond = []
    while events and events[-1].start >= seam:
        beyond.append(events.pop())
    last = events[-1] if events else None
    for event in new:
        is_duplicate = last is not None and event.start < last.start + _SAME_ONSET
        is_beyond = event.start >= seam or any(abs(event.start - other.start) < _SAME_ONSET for other in beyond)
        if is_beyond and not is_duplicate:
            events.append(event)
        elif (
            last
            and last.end > min(blind_from, math.inf if last.has_offset else 0)
            and event.end > max(seam, last.start)
        ):
            last.end, last.has_offset = event.end, event.has_offset
