"""Notes and sustain pedal as arrays. Times are float64 seconds."""

from __future__ import annotations

from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]

LOWEST_PITCH = 21
KEY_COUNT = 88


@dataclass(frozen=True, eq=False)
class _Spans:
    onset: Array
    offset: Array

    def __len__(self) -> int:
        return len(self.onset)

    def __getitem__(self, selection: Array | slice) -> Self:
        return type(self)(**{name: column[selection] for name, column in self.columns().items()})

    def columns(self) -> dict[str, Array]:
        return {column.name: getattr(self, column.name) for column in fields(self)}

    def intervals(self) -> Array:
        return np.stack([self.onset, self.offset], axis=1)

    def retimed(self, scale: float = 1.0, shift: float = 0.0) -> Self:
        return replace(self, onset=self.onset * scale + shift, offset=self.offset * scale + shift)

    def overlapping(self, start: float, end: float) -> Self:
        return self[(self.offset > start) & (self.onset < end)]

    def joined(self, other: Self) -> Self:
        theirs = other.columns()
        return type(self)(**{name: np.concatenate([ours, theirs[name]]) for name, ours in self.columns().items()})


def _confidence(values: ArrayLike | None, count: int) -> Array:
    return np.full(count, np.nan, np.float32) if values is None else np.asarray(values, np.float32)


@dataclass(frozen=True, eq=False)
class Notes(_Spans):
    """`pitch` and `velocity` are MIDI numbers; `confidence` is 0 to 1, or NaN where unknown."""

    pitch: Array
    velocity: Array
    confidence: Array

    @classmethod
    def of(
        cls,
        onset: ArrayLike = (),
        offset: ArrayLike = (),
        pitch: ArrayLike = (),
        velocity: ArrayLike = (),
        confidence: ArrayLike | None = None,
    ) -> Notes:
        """Notes from columns, sorted by onset and then pitch."""
        onsets = np.asarray(onset, np.float64)
        notes = cls(
            onsets,
            np.asarray(offset, np.float64),
            np.asarray(pitch, np.int64),
            np.asarray(velocity, np.int64),
            _confidence(confidence, len(onsets)),
        )
        return notes[np.lexsort((notes.pitch, notes.onset))]

    def next_strike(self) -> Array:
        """When each note's key is next struck; infinity if never."""
        order = np.lexsort((self.onset, self.pitch))
        same_key = self.pitch[order[1:]] == self.pitch[order[:-1]]
        times = np.full(len(self), np.inf)
        times[order[:-1][same_key]] = self.onset[order[1:][same_key]]
        return times


@dataclass(frozen=True, eq=False)
class NotesWithBothEnds(Notes):
    """Notes whose `offset` was changed from one of these two to the other."""

    sounding_offset: Array
    key_release: Array

    @classmethod
    def ending(cls, notes: Notes, offset: Array, sounding_offset: Array, key_release: Array) -> NotesWithBothEnds:
        return cls(notes.onset, offset, notes.pitch, notes.velocity, notes.confidence, sounding_offset, key_release)

    def retimed(self, scale: float = 1.0, shift: float = 0.0) -> Self:
        times = ("onset", "offset", "sounding_offset", "key_release")
        return replace(self, **{name: getattr(self, name) * scale + shift for name in times})

    def as_transcribed(self) -> Notes:
        other = self.sounding_offset if np.array_equal(self.offset, self.key_release) else self.key_release
        return Notes(self.onset, other, self.pitch, self.velocity, self.confidence)


@dataclass(frozen=True, eq=False)
class Pedals(_Spans):
    """Stretches with the sustain pedal down, in order and not overlapping."""

    confidence: Array

    @classmethod
    def of(cls, onset: ArrayLike = (), offset: ArrayLike = (), confidence: ArrayLike | None = None) -> Pedals:
        onsets = np.asarray(onset, np.float64)
        pedals = cls(onsets, np.asarray(offset, np.float64), _confidence(confidence, len(onsets)))
        return pedals[np.argsort(onsets, kind="stable")]


@dataclass(frozen=True, eq=False)
class PedalDepth:
    """The sustain controller's value, 0 to 127, from each time until the next."""

    time: Array
    value: Array

    @classmethod
    def of(cls, pedals: Pedals) -> PedalDepth:
        return cls(pedals.intervals().ravel(), np.tile([127, 0], len(pedals)))

    def retimed(self, scale: float = 1.0, shift: float = 0.0) -> PedalDepth:
        return replace(self, time=self.time * scale + shift)

    def at(self, time: Array) -> Array:
        return np.append(0, self.value)[np.searchsorted(self.time, time)]


@dataclass(frozen=True, eq=False)
class Performance:
    notes: Notes = field(default_factory=Notes.of)
    pedals: Pedals = field(default_factory=Pedals.of)

    @property
    def end(self) -> float:
        return float(max(self.notes.offset.max(initial=0.0), self.pedals.offset.max(initial=0.0)))

    def retimed(self, scale: float = 1.0, shift: float = 0.0) -> Performance:
        return Performance(self.notes.retimed(scale, shift), self.pedals.retimed(scale, shift))

    def overlapping(self, start: float, end: float) -> Performance:
        return Performance(self.notes.overlapping(start, end), self.pedals.overlapping(start, end))

    def transposed(self, semitones: int) -> Performance:
        """Notes that leave the keyboard are dropped."""
        notes = replace(self.notes, pitch=self.notes.pitch + semitones)
        return replace(self, notes=notes[(notes.pitch >= LOWEST_PITCH) & (notes.pitch < LOWEST_PITCH + KEY_COUNT)])

    def as_transcribed(self) -> Performance:
        """With the ends that the model itself gave."""
        return replace(self, notes=self.notes.as_transcribed()) if isinstance(self.notes, NotesWithBothEnds) else self

    def within(self, start: float, end: float) -> Performance:
        """As an excerpt of its recording holds it: the notes struck in it, with times that count from its start."""
        notes, pedals = (
            self.notes[(self.notes.onset >= start) & (self.notes.onset < end)],
            self.pedals.overlapping(start, end),
        )
        pedals = replace(pedals, onset=np.maximum(pedals.onset, start), offset=np.minimum(pedals.offset, end))
        return Performance(replace(notes, offset=np.minimum(notes.offset, end)), pedals).retimed(shift=-start)

    def stopped_with_pedal(self, reach_s: float) -> Performance:
        """A note that ends within `reach_s` after the pedal lifts was stopped by that, so it ends at the lift."""
        notes = self.notes
        lift = np.append(-np.inf, self.pedals.offset)[np.searchsorted(self.pedals.offset, notes.offset)]
        is_stopped = (notes.offset - lift < reach_s) & (lift > notes.onset + reach_s)
        return replace(self, notes=replace(notes, offset=np.where(is_stopped, lift, notes.offset)))

    def extended_by_pedal(self) -> Performance:
        """A key released under the pedal sounds until the pedal lifts or the key is struck again."""
        notes, pedals = self.notes, self.pedals
        if not len(pedals):
            return self
        latest_press = np.searchsorted(pedals.onset, notes.offset, side="left") - 1
        lift = np.where(latest_press >= 0, pedals.offset[latest_press], -np.inf)
        offset = np.maximum(notes.offset, np.minimum(lift, notes.next_strike()))
        return replace(self, notes=replace(notes, offset=offset))
