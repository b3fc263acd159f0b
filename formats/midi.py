"""Standard MIDI files to and from a `Performance`."""

import io
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import mido
import numpy as np

from formats.midi_events import DEFAULT_TEMPO, Message, has_sequential_tracks, timed_messages
from formats.performance import Array, Notes, PedalDepth, Pedals, Performance

TICKS_PER_BEAT = 384
TICKS_PER_SECOND = TICKS_PER_BEAT * 1_000_000 // DEFAULT_TEMPO
SUSTAIN_CONTROL = 64
PEDAL_DOWN_FROM = 64
DRUM_CHANNEL = 9

# At one tick, releases come before presses, so that a restrike is not cut short by the note before it.
_PEDAL_UP, _NOTE_OFF, _PEDAL_DOWN, _NOTE_ON = range(4)
_ALL_NOTES_OFF = (120, 123)
# What a note gets whose release is written just before it, at the same tick.
_SHORTEST_NOTE_S = 0.01


def midi_bytes(performance: Performance) -> bytes:
    """Encode a performance as a type 1 MIDI file laid out like MAESTRO's: a tempo track and one piano track."""
    notes, pedals = performance.notes, performance.pedals
    if ((notes.pitch < 0) | (notes.pitch > 127)).any():
        raise ValueError("MIDI pitches must be from 0 to 127")
    strikes = _tick_spans(notes.onset, notes.offset, notes.pitch, np.clip(notes.velocity, 1, 127))
    presses = _tick_spans(pedals.onset, pedals.offset, np.full(len(pedals), SUSTAIN_CONTROL), np.full(len(pedals), 127))
    events = []
    for spans, press, release in ((strikes, _NOTE_ON, _NOTE_OFF), (presses, _PEDAL_DOWN, _PEDAL_UP)):
        for start, end, number, value in spans:
            events += [(start, press, number, value), (end, release, number, 0)]

    piano = mido.MidiTrack([mido.Message("program_change", program=0)])
    now = 0
    for tick, kind, number, value in sorted(events):
        # mido's checks would take half of the time, and the values have been checked as arrays.
        if kind in (_NOTE_ON, _NOTE_OFF):
            piano.append(mido.Message("note_on", skip_checks=True, note=number, velocity=value, time=tick - now))
        else:
            piano.append(mido.Message("control_change", skip_checks=True, control=number, value=value, time=tick - now))
        now = tick
    tempo = mido.MidiTrack([mido.MetaMessage("set_tempo", tempo=DEFAULT_TEMPO), mido.MetaMessage("time_signature")])
    buffer = io.BytesIO()
    mido.MidiFile(type=1, ticks_per_beat=TICKS_PER_BEAT, tracks=[tempo, piano]).save(file=buffer)
    return buffer.getvalue()


def _tick_spans(onset: Array, offset: Array, number: Array, value: Array) -> list[list[int]]:
    """[start, end, number, value] in ticks. Spans of one number last a tick or more and never overlap."""
    start, end = (np.rint(np.maximum(times, 0) * TICKS_PER_SECOND).astype(np.int64) for times in (onset, offset))
    spans: list[list[int]] = np.stack([start, end, number, value], axis=1)[np.lexsort((onset, number))].tolist()
    previous = None
    for span in spans:
        if previous and previous[2] == span[2]:
            span[0] = max(span[0], previous[0] + 1)
            previous[1] = min(previous[1], span[0])
        span[1] = max(span[1], span[0] + 1)
        previous = span
    return spans


def read_midi(source: bytes | str | PathLike[str]) -> Performance:
    """Read a MIDI file, from its bytes or its path, as one piano. Times are seconds, and offsets are key releases.

    Channel 10 holds drums and is left out, unless no other channel has notes.
    A restrike ends the note before it, and two strikes at once are one note.
    A key or pedal that is never released ends with the file.
    """
    return read_midi_with_depth(source)[0]


def read_midi_with_depth(source: bytes | str | PathLike[str]) -> tuple[Performance, PedalDepth]:
    """Like `read_midi`, and also return every value of the sustain pedal's controller."""
    data = source if isinstance(source, bytes) else Path(source).expanduser().read_bytes()
    messages = timed_messages(data)
    end = messages[-1][0] if messages else 0.0
    drums = DRUM_CHANNEL if any(channel != DRUM_CHANNEL for channel in _note_channels(messages)) else None
    played = [message for message in messages if message[1] < 0xF0 and message[1] & 0xF != drums]
    depth = _pedal_depth(played)
    return Performance(_pair_notes(played, end), _pair_pedals(depth, end)), depth


def reading_remarks(data: bytes) -> list[str]:
    """Describe each choice that `read_midi` makes for this file and that another program may make differently."""
    remarks = []
    if has_sequential_tracks(data):
        remarks.append("it is a type 2 file, so its tracks are read one after another")
    counts = Counter(_note_channels(timed_messages(data)))
    if set(counts) == {DRUM_CHANNEL}:
        remarks.append("all its notes are on channel 10, which is read as piano and not as drums")
    elif counts[DRUM_CHANNEL]:
        remarks.append(
            f"the notes on channel 10 are left out as drums ({counts[DRUM_CHANNEL]:,} of {counts.total():,})"
        )
    return remarks


def _note_channels(messages: list[Message]) -> Iterator[int]:
    return (status & 0xF for _, status, _, velocity in messages if status >> 4 == 9 and velocity)


@dataclass(slots=True)
class _Strike:
    onset: float
    velocity: int
    release: float | None = None
    stray_release: float | None = None
    """One that matched no strike. It counts only if the note has none of its own."""


def _pair_notes(messages: list[Message], end: float) -> Notes:
    """Each release counts for the latest strike of its key, so overlapping notes last to the last release."""
    strikes: dict[int, list[_Strike]] = defaultdict(list)
    unreleased: Counter[tuple[int, int]] = Counter()
    last_stray: dict[int, float] = {}
    for time, status, number, value in messages:
        kind, channel = status >> 4, status & 0xF
        if kind == 9 and value:
            own = strikes[number]
            if own and own[-1].onset == time:
                own[-1].velocity, own[-1].release = max(own[-1].velocity, value), None
            else:
                own.append(
                    _Strike(
                        time, value, stray_release=time + _SHORTEST_NOTE_S if last_stray.get(number) == time else None
                    )
                )
            unreleased[channel, number] += 1
        elif kind in (8, 9) and unreleased[channel, number]:
            strikes[number][-1].release = time
            unreleased[channel, number] -= 1
        elif kind in (8, 9):
            last_stray[number] = time
            if strikes[number] and strikes[number][-1].stray_release is None:
                strikes[number][-1].stray_release = time
        elif kind == 0xB and number in _ALL_NOTES_OFF:
            for pitch, own in strikes.items():
                if unreleased.pop((channel, pitch), 0) and own[-1].release is None:
                    own[-1].release = time
    rows = []
    for pitch, own in strikes.items():
        for strike, restrike in zip(own, [*(later.onset for later in own[1:]), np.inf], strict=False):
            release = next(time for time in (strike.release, strike.stray_release, end) if time is not None)
            rows.append((strike.onset, min(release, restrike), pitch, strike.velocity))
    return Notes.of(*np.array(rows).reshape(-1, 4).T)


def _pedal_depth(messages: list[Message]) -> PedalDepth:
    """The deepest of the channels' pedals."""
    moves, depths = [], {}
    for time, status, number, value in messages:
        if status >> 4 == 0xB and number == SUSTAIN_CONTROL:
            depths[status] = value
            moves.append((time, max(depths.values())))
    return PedalDepth(*np.array(moves).reshape(-1, 2).T)


def _pair_pedals(depth: PedalDepth, end: float) -> Pedals:
    changes = depth.time[np.diff(depth.value >= PEDAL_DOWN_FROM, prepend=False)]
    if len(changes) % 2:
        changes = np.append(changes, end)
    pedals = Pedals.of(changes[0::2], changes[1::2])
    return pedals[pedals.offset > pedals.onset]
