"""Activations to pedal presses (the paper's Algorithm 2, or the likeliest path)."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from formats.performance import Array, Pedals
from model.core.spec import DecodingSettings
from model.decoding.notes import SHORTEST_EVENT_S
from model.decoding.peaks import OFFSET_REACH, Peaks, find_peaks, next_after, shift_at
from model.decoding.pedal_path import likeliest_presses

_WAIT_FOR_PEAK_S = 0.1
_ONSET_PEAK_REACH_S = 0.1


class PedalDecoder:
    """Decodes one recording's pedal presses. It keeps the three pedal rolls whole, at about 4 MB an hour."""

    def __init__(self, settings: DecodingSettings, frame_rate: int) -> None:
        self._settings, self._frame_rate = settings, frame_rate
        self._blocks: dict[str, list[Array]] = defaultdict(list)

    def feed(self, activations: Mapping[str, Array]) -> None:
        """Take the next [frames, 1] block of each pedal output."""
        for name, block in activations.items():
            if name.startswith("pedal_"):
                self._blocks[name].append(block.copy())

    def finish(self, duration_s: float) -> Pedals:
        """Return the presses, with times in seconds and none beyond `duration_s`."""
        if not self._blocks:
            return Pedals.of()
        settings = self._settings
        rolls = {name: np.concatenate(blocks) for name, blocks in self._blocks.items()}
        if settings.method == "likeliest" and settings.pedal_onset_threshold and "pedal_onset" in rolls:
            start, end, onset, offset = likeliest_presses(rolls, settings, self._frame_rate)
        else:
            start, end, onset, offset = self._presses(rolls)
        total = np.append(0, np.cumsum(rolls["pedal_frame"][:, 0], dtype=np.float64))
        confidence = (total[end] - total[start]) / (end - start)
        onset, offset = np.clip(np.array([onset, offset]) / self._frame_rate, 0, duration_s)
        pedals = Pedals.of(onset, offset, confidence)
        return pedals[pedals.offset - pedals.onset >= max(settings.shortest_pedal_s, SHORTEST_EVENT_S)]

    def _presses(self, rolls: Mapping[str, Array]) -> tuple[Array, ...]:
        """The first frame of each press and the frame of its lift, then the same two between frames."""
        settings = self._settings
        refines = settings.refines_times
        lifts = find_peaks(rolls["pedal_offset"], settings.pedal_offset_threshold if refines else 1, OFFSET_REACH)
        start, end = self._spans(rolls["pedal_frame"][:, 0], lifts)
        onset, offset = start.astype(np.float64), end + shift_at(lifts.frame, lifts.shift, end)
        if refines and settings.pedal_onset_threshold and "pedal_onset" in rolls:
            onset = self._refined(
                onset, offset, find_peaks(rolls["pedal_onset"], settings.pedal_onset_threshold, OFFSET_REACH)
            )
        return start, end, onset, offset

    def _spans(self, down: Array, lifts: Peaks) -> tuple[Array, Array]:
        """Work out the press that would follow from every possible start, then walk the chain of real ones."""
        threshold = self._settings.pedal_frame_threshold
        start = np.flatnonzero((down >= threshold) & (np.diff(down, prepend=0) > 0))
        fall, lift = next_after(np.flatnonzero(down <= threshold), start), next_after(lifts.frame, start)
        wait = round(_WAIT_FOR_PEAK_S * self._frame_rate) if self._settings.refines_times else 0
        end = np.minimum(np.where(lift <= fall + wait, lift, fall), len(down)).astype(int)
        following = np.searchsorted(start, np.minimum(lift, fall + wait), side="right")
        chain, index = [], 0
        while index < len(start):
            chain.append(index)
            index = following[index]
        return start[chain], end[chain]

    def _refined(self, onset: Array, offset: Array, presses: Peaks) -> Array:
        times = np.concatenate([[-np.inf], presses.frame + presses.shift, [np.inf]])
        index = np.searchsorted(times, onset)
        nearest = np.where(onset - times[index - 1] < times[index] - onset, times[index - 1], times[index])
        fits = (nearest > np.append(-np.inf, offset[:-1])) & (nearest < offset)
        return np.where(fits & (np.abs(nearest - onset) <= _ONSET_PEAK_REACH_S * self._frame_rate), nearest, onset)
