"""The timed messages of a MIDI file, read as leniently as players read them.

mido refuses a file for a wrapper, a stray byte or an odd meta event, and loses the time of an unknown one.
"""

import struct
from collections.abc import Iterator

from formats.errors import RecordingError

DEFAULT_TEMPO = 500_000

Message = tuple[float, int, int, int]
"""Seconds, the status byte, and two data bytes. A meta event has status 0xFF."""

_META, _TEMPO, _END_OF_TRACK = 0xFF, 0x51, 0x2F
_SEQUENTIAL = 2
_SYSTEM_DATA_BYTES = {0xF1: 1, 0xF2: 2, 0xF3: 1}
# RIFF and MacBinary wrappers are far shorter than this.
_HEADER_WITHIN = 4096


def timed_messages(data: bytes) -> list[Message]:
    """Return a MIDI file's messages in order of time. Raises `RecordingError` if it cannot be read.

    Tracks play together, except in a type 2 file, where each starts when the one before it ends.
    """
    start = _header_position(data)
    ticked: list[tuple[int, int, int, int]] = []
    try:
        size, kind, track_count, division = struct.unpack_from(">IHHh", data, start + 4)
        for track in _tracks(data, start + 8 + size, track_count):
            if kind == _SEQUENTIAL and ticked:
                first_tick = ticked[-1][0]
                ticked += [(first_tick + tick, status, first, second) for tick, status, first, second in track]
            else:
                ticked += track
    except (struct.error, IndexError) as error:
        raise _unreadable("it ends early") from error
    is_smpte, frames_per_s = division < 0, -(division >> 8)
    if not (division & 0xFF if is_smpte else division):
        raise _unreadable("its header gives a tick no length")
    ticked.sort(key=lambda event: event[0])
    frame_rate = 30_000 / 1001 if frames_per_s == 29 else frames_per_s
    tick_s = 1 / (frame_rate * (division & 0xFF)) if is_smpte else DEFAULT_TEMPO / 1e6 / division
    # Times come from whole ticks since the last tempo change, so that rounding errors do not add up.
    messages, anchor_tick, anchor_s = [], 0, 0.0
    for tick, status, first, second in ticked:
        time = anchor_s + (tick - anchor_tick) * tick_s
        if status == _META and first == _TEMPO and second and not is_smpte:
            anchor_tick, anchor_s, tick_s = tick, time, second / 1e6 / division
        messages.append((time, status, first, second))
    return messages


def has_sequential_tracks(data: bytes) -> bool:
    """Whether a MIDI file is of type 2 and has several tracks. Raises `RecordingError` if it has no header."""
    fields = data[_header_position(data) + 8 :][:4]
    return int.from_bytes(fields[:2]) == _SEQUENTIAL and int.from_bytes(fields[2:]) > 1


def _header_position(data: bytes) -> int:
    start = data.find(b"MThd", 0, _HEADER_WITHIN)
    if start < 0:
        raise _unreadable("it has no MThd header")
    return start


def _unreadable(why: str) -> RecordingError:
    return RecordingError("unreadable_midi", f"not a readable MIDI file: {why}")


def _tracks(data: bytes, position: int, stated: int) -> Iterator[list[tuple[int, int, int, int]]]:
    found = 0
    while position + 8 <= len(data):
        name, size = struct.unpack_from(">4sI", data, position)
        if name == b"MTrk":
            events, position = _track(data, position + 8, position + 8 + size)
            found += 1
            yield events
        elif name.isalnum() and data[position + 8 + size :][:4] == b"MTrk":
            position += 8 + size
        elif found >= stated or (position := data.find(b"MTrk", position + 1)) < 0:
            break
    if found < stated:
        raise _unreadable(f"it ends after {found} of its {stated} tracks")


def _track(data: bytes, position: int, end: int) -> tuple[list[tuple[int, int, int, int]], int]:
    """Its events, and where it ends. A size that is too large does no harm if the track marks its own end."""
    events, tick, running = [], 0, 0
    while position < end:
        delta, position = _variable_number(data, position)
        tick += delta
        status = data[position] if data[position] & 0x80 else running
        position += data[position] >> 7
        if not status:
            raise _unreadable("a track has data with no message before it")
        if status < 0xF0:
            running, size = status, 1 if 0xC0 <= status < 0xE0 else 2
            events.append((tick, status, min(data[position], 127), min(data[position + size - 1], 127)))
        elif status == _META:
            kind = data[position]
            size, position = _variable_number(data, position + 1)
            is_tempo = kind == _TEMPO and size >= 3
            events.append((tick, _META, kind, int.from_bytes(data[position : position + 3]) if is_tempo else 0))
            if kind == _END_OF_TRACK and (
                end > len(data) or not data[position:end].strip(b"\0") or data[position:][:4] == b"MTrk"
            ):
                return events, position
        elif status in (0xF0, 0xF7):
            size, position = _variable_number(data, position)
        else:
            size = _SYSTEM_DATA_BYTES.get(status, 0)
        position += size
    return events, position


def _variable_number(data: bytes, position: int) -> tuple[int, int]:
    number = 0
    for place in range(position, position + 5):
        number = number << 7 | data[place] & 0x7F
        if data[place] < 0x80:
            return number, place + 1
    raise _unreadable("a time or a length in it never ends")
