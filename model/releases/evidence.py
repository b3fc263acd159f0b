"""Input features for the key-release network, from the notes and the pedal around each note."""

from dataclasses import dataclass

import numpy as np

from formats.performance import Array, Notes, Performance

BINS = 56
_SHORTEST_S, _BIN_RATIO = 0.025, 1.11
DURATIONS_S = _SHORTEST_S * _BIN_RATIO ** np.arange(BINS)
# Later onsets are counted apart by their distance in semitones: a hand lets go of a key to reach the next.
_REACHES = ((1, 2), (3, 5), (6, 12), (13, 127))
_FOLLOWERS = 24
CHANNELS = len(_REACHES) + 3
SCALARS = 12
# A key that came up just before the pedal press that should sustain it would make playback choppy.
_CAUGHT_AFTER_S = 0.02


@dataclass(frozen=True)
class Sounding:
    """Notes extended by the pedal, in order of onset, with the earliest time at which each key can be released."""

    notes: Notes
    earliest: Array
    """Equal to the offset for a note that the pedal does not hold."""
    is_pedalled: Array
    """Whether the pedal is down as the note is struck."""
    restrike: Array

    @classmethod
    def of(cls, performance: Performance) -> "Sounding":
        """Build it from a performance whose notes are in order of onset. Times are in seconds."""
        notes, pedals = performance.extended_by_pedal().notes, performance.pedals
        presses, lifts = np.append(-np.inf, pedals.onset), np.append(-np.inf, pedals.offset)
        latest, restrike = np.searchsorted(pedals.onset, notes.offset), notes.next_strike()
        is_held = notes.offset == np.minimum(lifts[latest], restrike)
        earliest = np.minimum(np.maximum(notes.onset + _SHORTEST_S, presses[latest] + _CAUGHT_AFTER_S), notes.offset)
        is_pedalled = notes.onset < lifts[np.searchsorted(pedals.onset, notes.onset)]
        return cls(notes, np.where(is_held, earliest, notes.offset), is_pedalled, restrike)

    def evidence(self, start: int, stop: int) -> tuple[Array, Array]:
        """Return the features of notes `start` to `stop`: [notes, SCALARS] and [notes, BINS, CHANNELS]."""
        notes, own = self.notes, np.arange(start, min(stop, len(self.notes)))
        onset, pitch, velocity = notes.onset[own], notes.pitch[own], notes.velocity[own]
        later = np.minimum(own[:, None] + np.arange(1, _FOLLOWERS + 1), len(notes) - 1)
        delay, distance = notes.onset[later] - onset[:, None], np.abs(notes.pitch[later] - pitch[:, None])
        rolls, rows = np.zeros((len(own), BINS, CHANNELS), np.float32), np.arange(len(own))
        for channel, (nearest, farthest) in enumerate(_REACHES):
            row, column = np.nonzero((distance >= nearest) & (distance <= farthest) & (delay > _SHORTEST_S))
            rolls[row, duration_bin(delay[row, column]), channel] = 1
        length, earliest, restrike = (times[own] - onset for times in (notes.offset, self.earliest, self.restrike))
        rolls[rows, duration_bin(restrike), -3] = 1
        rolls[..., -2] = np.arange(BINS) > duration_bin(length)[:, None]
        rolls[..., -1] = np.arange(BINS) < duration_bin(earliest)[:, None]

        before = np.maximum(own - 1, 0)
        next_near = np.where((distance <= 7) & (delay > _SHORTEST_S), delay, np.inf).min(1)
        spans = (length, earliest, restrike, onset - notes.onset[before], delay[:, 0], next_near)
        scalars = [
            *(np.log(np.clip(span, 0, 10) + 0.02) / 2 + 0.7 for span in spans),
            (pitch - 64) / 16,
            np.tanh((pitch - notes.pitch[before]) / 12),
            (velocity - 64) / 24,
            (velocity - notes.velocity[later].mean(1)) / 12,
            self.is_pedalled[own],
            earliest < length,
        ]
        return np.stack(scalars, axis=1, dtype=np.float32), rolls


def duration_bin(seconds: Array) -> Array:
    """Return the index in `DURATIONS_S` that is nearest to each duration, on a log scale."""
    steps = np.log(np.clip(seconds, _SHORTEST_S, DURATIONS_S[-1]) / _SHORTEST_S) / np.log(_BIN_RATIO)
    bins: Array = np.rint(steps).astype(int)
    return bins
