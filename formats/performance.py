"""Notes and sustain pedal as arrays. Times are float64 seconds."""

from __future__ import annotations

import os
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

if TYPE_CHECKING:
    import pandas as pd

Array = NDArray[Any]

LOWEST_PITCH = 21
KEY_COUNT = 88
MIDI_SUFFIXES = (".mid", ".midi")


@dataclass(frozen=True, eq=False)
class _Spans:
    """Events as parallel arrays. Indexing with a slice, a mask or indices selects events."""

    onset: Array
    offset: Array

    def __len__(self) -> int:
        return len(self.onset)

    def __getitem__(self, selection: Array | slice) -> Self:
        return type(self)(**{name: column[selection] for name, column in self.columns().items()})

    def columns(self) -> dict[str, Array]:
        """Return each array by its name."""
        return {column.name: getattr(self, column.name) for column in fields(self)}

    def to_dataframe(self) -> pd.DataFrame:
        """Return a pandas DataFrame with one row for each event and one column for each array."""
        import pandas as pd

        return pd.DataFrame(self.columns())

    def intervals(self) -> Array:
        """Return onsets and offsets in seconds, with shape (n, 2), as mir_eval takes them."""
        return np.stack([self.onset, self.offset], axis=1)

    def retimed(self, scale: float = 1.0, shift: float = 0.0) -> Self:
        """Return a copy with each time `t` replaced by `t * scale + shift`."""
        return replace(self, onset=self.onset * scale + shift, offset=self.offset * scale + shift)

    def overlapping(self, start: float, end: float) -> Self:
        """Return the events that overlap the interval from `start` to `end` seconds, uncut."""
        return self[(self.offset > start) & (self.onset < end)]

    def _cut_at(self, end: float) -> Self:
        return replace(self, offset=np.minimum(self.offset, end))

    def _check_lengths(self) -> None:
        """Sorting would silently drop the end of a longer array."""
        lengths = {name: len(column) for name, column in self.columns().items()}
        if len(set(lengths.values())) > 1:
            raise ValueError(f"The arrays must have equal lengths, but have {lengths}.")

    def joined(self, other: Self) -> Self:
        """Return these events followed by those of `other`, without sorting."""
        theirs = other.columns()
        return type(self)(**{name: np.concatenate([ours, theirs[name]]) for name, ours in self.columns().items()})


def _confidence(values: ArrayLike | None, count: int) -> Array:
    return np.full(count, np.nan, np.float32) if values is None else np.asarray(values, np.float32)


@dataclass(frozen=True, eq=False)
class Notes(_Spans):
    """Notes as parallel arrays.

    `onset` and `offset` are seconds, `pitch` and `velocity` are MIDI numbers, and `confidence` is 0 to 1, or NaN
    where it is unknown.
    """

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
        """Build notes from array-likes of equal length, sorted by onset and then pitch."""
        onsets = np.asarray(onset, np.float64)
        notes = cls(
            onsets,
            np.asarray(offset, np.float64),
            np.asarray(pitch, np.int64),
            np.asarray(velocity, np.int64),
            _confidence(confidence, len(onsets)),
        )
        notes._check_lengths()
        return notes[np.lexsort((notes.pitch, notes.onset))]

    def next_strike(self) -> Array:
        """Return, for each note, the next onset of the same pitch in seconds, or infinity if there is none."""
        order = np.lexsort((self.onset, self.pitch))
        same_key = self.pitch[order[1:]] == self.pitch[order[:-1]]
        times = np.full(len(self), np.inf)
        times[order[:-1][same_key]] = self.onset[order[1:][same_key]]
        return times


@dataclass(frozen=True, eq=False)
class NotesWithBothEnds(Notes):
    """Notes with both offset conventions, in seconds. `offset` equals the one that the user asked for."""

    sounding_offset: Array
    key_release: Array

    @classmethod
    def ending(cls, notes: Notes, offset: Array, sounding_offset: Array, key_release: Array) -> NotesWithBothEnds:
        """Return `notes` with these three arrays of end times."""
        return cls(notes.onset, offset, notes.pitch, notes.velocity, notes.confidence, sounding_offset, key_release)

    def retimed(self, scale: float = 1.0, shift: float = 0.0) -> Self:
        """Return a copy with each time `t` replaced by `t * scale + shift`."""
        times = ("onset", "offset", "sounding_offset", "key_release")
        return replace(self, **{name: getattr(self, name) * scale + shift for name in times})

    def _cut_at(self, end: float) -> Self:
        ends = ("offset", "sounding_offset", "key_release")
        return replace(self, **{name: np.minimum(getattr(self, name), end) for name in ends})

    def as_transcribed(self) -> Notes:
        """Return the notes with the model's own offsets, before they were converted."""
        other = self.sounding_offset if np.array_equal(self.offset, self.key_release) else self.key_release
        return Notes(self.onset, other, self.pitch, self.velocity, self.confidence)


@dataclass(frozen=True, eq=False)
class Pedals(_Spans):
    """Sustain pedal presses as parallel arrays, in order and not overlapping. `confidence` is 0 to 1, or NaN."""

    confidence: Array

    @classmethod
    def of(cls, onset: ArrayLike = (), offset: ArrayLike = (), confidence: ArrayLike | None = None) -> Pedals:
        """Build pedal presses from array-likes of equal length, sorted by onset."""
        onsets = np.asarray(onset, np.float64)
        pedals = cls(onsets, np.asarray(offset, np.float64), _confidence(confidence, len(onsets)))
        pedals._check_lengths()
        return pedals[np.argsort(onsets, kind="stable")]


@dataclass(frozen=True, eq=False)
class PedalDepth:
    """The sustain controller's value, 0 to 127, from each time until the next."""

    time: Array
    value: Array

    @classmethod
    def of(cls, pedals: Pedals) -> PedalDepth:
        """Return a curve that is 127 during each press and 0 elsewhere."""
        return cls(pedals.intervals().ravel(), np.tile([127, 0], len(pedals)))

    def retimed(self, scale: float = 1.0, shift: float = 0.0) -> PedalDepth:
        """Return a copy with each time `t` replaced by `t * scale + shift`."""
        return replace(self, time=self.time * scale + shift)

    def at(self, time: Array) -> Array:
        """Return the controller's value just before each `time`, in seconds."""
        return np.append(0, self.value)[np.searchsorted(self.time, time)]


@dataclass(frozen=True, eq=False)
class Performance:
    """The notes and sustain pedal presses of one recording. A notebook displays it as a piano roll."""

    notes: Notes = field(default_factory=Notes.of)
    pedals: Pedals = field(default_factory=Pedals.of)

    def __repr__(self) -> str:
        return f"<Performance: {len(self.notes):,} notes, {len(self.pedals):,} pedal presses, {self.end:.1f} s>"

    def _repr_html_(self) -> str:
        # The viewer imports this module, so it can only be imported on use.
        from formats.pages.viewer import performance_html

        return performance_html(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a MIDI file to a local path, atomically, replacing any that is there.

        Raises `ValueError` unless the name ends in `.mid` or `.midi`, so that a slip cannot overwrite the audio.
        """
        from formats.atomic import write_atomically
        from formats.midi import midi_bytes

        name = os.path.expanduser(path)
        if not name.lower().endswith(MIDI_SUFFIXES) or "://" in name:
            raise ValueError(f"Cannot save to {name}: give a local path that ends in .mid or .midi.")
        write_atomically(name, midi_bytes(self))

    def to_dataframe(self) -> pd.DataFrame:
        """Return the notes as a pandas DataFrame, with the columns of `Notes`. See also `pedals.to_dataframe()`."""
        return self.notes.to_dataframe()

    @property
    def end(self) -> float:
        """The last offset of any note or pedal press, in seconds; 0 if there is none."""
        return float(max(self.notes.offset.max(initial=0.0), self.pedals.offset.max(initial=0.0)))

    def retimed(self, scale: float = 1.0, shift: float = 0.0) -> Performance:
        """Return a copy with each time `t` replaced by `t * scale + shift`."""
        return Performance(self.notes.retimed(scale, shift), self.pedals.retimed(scale, shift))

    def overlapping(self, start: float, end: float) -> Performance:
        """Return the notes and pedal presses that overlap the interval from `start` to `end` seconds, uncut."""
        return Performance(self.notes.overlapping(start, end), self.pedals.overlapping(start, end))

    def transposed(self, semitones: int) -> Performance:
        """Return a copy shifted by `semitones`. Notes that leave the 88 keys are dropped."""
        notes = replace(self.notes, pitch=self.notes.pitch + semitones)
        return replace(self, notes=notes[(notes.pitch >= LOWEST_PITCH) & (notes.pitch < LOWEST_PITCH + KEY_COUNT)])

    def as_transcribed(self) -> Performance:
        """Return the performance with the model's own offsets, before any conversion by `offsets`."""
        return replace(self, notes=self.notes.as_transcribed()) if isinstance(self.notes, NotesWithBothEnds) else self

    def within(self, start: float, end: float) -> Performance:
        """Return the excerpt from `start` to `end` seconds, timed from `start`.

        It holds the notes that begin inside it and the pedal presses that overlap it, all cut at its ends.
        """
        notes, pedals = (
            self.notes[(self.notes.onset >= start) & (self.notes.onset < end)],
            self.pedals.overlapping(start, end),
        )
        pedals = replace(pedals, onset=np.maximum(pedals.onset, start), offset=np.minimum(pedals.offset, end))
        return Performance(notes._cut_at(end), pedals).retimed(shift=-start)

    def stopped_with_pedal(self, reach_s: float) -> Performance:
        """Move each note offset that comes less than `reach_s` seconds after a pedal release back to that release."""
        notes = self.notes
        lift = np.append(-np.inf, self.pedals.offset)[np.searchsorted(self.pedals.offset, notes.offset)]
        is_stopped = (notes.offset - lift < reach_s) & (lift > notes.onset + reach_s)
        return replace(self, notes=replace(notes, offset=np.where(is_stopped, lift, notes.offset)))

    def extended_by_pedal(self) -> Performance:
        """Extend each note released under the pedal to the pedal's release, or to the next onset of its pitch."""
        notes, pedals = self.notes, self.pedals
        if not len(pedals):
            return self
        latest_press = np.searchsorted(pedals.onset, notes.offset, side="left") - 1
        lift = np.where(latest_press >= 0, pedals.offset[latest_press], -np.inf)
        offset = np.maximum(notes.offset, np.minimum(lift, notes.next_strike()))
        return replace(self, notes=replace(notes, offset=offset))
