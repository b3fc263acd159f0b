"""Standard MIDI files to and from a `Performance`."""

import io
from collections import Counter
from collections.abc import Iterator
from os import PathLike
from pathlib import Path

import mido
import numpy as np

from formats.errors import RecordingError
from formats.performance import Array, Notes, PedalDepth, Pedals, Performance

TICKS_PER_BEAT = 384
DEFAULT_TEMPO = 500_000
TICKS_PER_SECOND = TICKS_PER_BEAT * 1_000_000 // DEFAULT_TEMPO
SUSTAIN_CONTROL = 64
PEDAL_DOWN_FROM = 64
DRUM_CHANNEL = 9

# At one tick, releases come before presses, so that a restrike is not cut short by the note before it.
_PEDAL_UP, _NOTE_OFF, _PEDAL_DOWN, _NOTE_ON = range(4)


def midi_bytes(performance: Performance) -> bytes:
    """A type 1 file laid out like MAESTRO's: a tempo track and one piano track."""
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
    """Read all tracks and channels but the drums as one piano. Offsets are key releases.

    A restrike ends the note before it. A key or pedal that is never released ends with the file.
    """
    return read_midi_with_depth(source)[0]


def read_midi_with_depth(source: bytes | str | PathLike[str]) -> tuple[Performance, PedalDepth]:
    data = source if isinstance(source, bytes) else Path(source).read_bytes()
    try:
        messages = list(_timed_messages(mido.MidiFile(file=io.BytesIO(data), clip=True)))
    except (OSError, EOFError, ValueError, LookupError, ZeroDivisionError, mido.KeySignatureError) as error:
        raise RecordingError("unreadable_midi", f"not a readable MIDI file: {str(error) or 'it ends early'}") from error
    end = messages[-1][0] if messages else 0.0
    played = [(time, message) for time, message in messages if getattr(message, "channel", None) != DRUM_CHANNEL]
    depth = _pedal_depth(played)
    return Performance(_pair_notes(played, end), _pair_pedals(depth, end)), depth


def _timed_messages(file: mido.MidiFile) -> Iterator[tuple[float, mido.Message]]:
    """Times come from whole ticks since the last tempo change, so rounding does not pile up."""
    ticked = []
    for track in file.tracks:
        tick = 0
        for message in track:
            tick += message.time
            ticked.append((tick, message))
    ticked.sort(key=lambda item: item[0])

    division = file.ticks_per_beat
    is_smpte = division < 0
    tick_s = 1 / (-(division >> 8) * (division & 0xFF)) if is_smpte else DEFAULT_TEMPO / 1e6 / division
    anchor_tick, anchor_s = 0, 0.0
    for tick, message in ticked:
        time = anchor_s + (tick - anchor_tick) * tick_s
        if message.type == "set_tempo" and not is_smpte:
            anchor_tick, anchor_s, tick_s = tick, time, message.tempo / 1e6 / division
        yield time, message


def _pair_notes(messages: list[tuple[float, mido.Message]], end: float) -> Notes:
    """Each release counts for the latest strike of its key, so overlapping notes last to the last release."""
    rows: list[list[float]] = []
    latest: dict[int, list[float]] = {}
    unreleased: Counter[int] = Counter()
    for time, message in messages:
        if message.type not in ("note_on", "note_off"):
            continue
        pitch = message.note
        if message.type == "note_on" and message.velocity:
            if pitch in latest:
                latest[pitch][1] = min(latest[pitch][1], time)
            latest[pitch] = [time, end, pitch, message.velocity]
            rows.append(latest[pitch])
            unreleased[pitch] += 1
        elif unreleased[pitch]:
            latest[pitch][1] = time
            unreleased[pitch] -= 1
    return Notes.of(*np.array(rows).reshape(-1, 4).T)


def _pedal_depth(messages: list[tuple[float, mido.Message]]) -> PedalDepth:
    moves = [(time, message.value) for time, message in messages if message.is_cc(SUSTAIN_CONTROL)]
    return PedalDepth(*np.array(moves).reshape(-1, 2).T)


def _pair_pedals(depth: PedalDepth, end: float) -> Pedals:
    changes = depth.time[np.diff(depth.value >= PEDAL_DOWN_FROM, prepend=False)]
    if len(changes) % 2:
        changes = np.append(changes, end)
    pedals = Pedals.of(changes[0::2], changes[1::2])
    return pedals[pedals.offset > pedals.onset]
