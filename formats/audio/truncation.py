"""Detect media files that end before their headers say they should. Decoders seldom report it."""

import os
import struct
from typing import IO

import av
from av.container import InputContainer

from formats.audio import ogg
from formats.audio.chunks import UNKNOWN_SIZE_FROM, id3_size, read_at

_TOLERANCE_S = 0.25
_ASF_PROPERTIES = bytes.fromhex("a1dcab8c47a9cf118ee400c00c205365")
# FFmpeg's length for these is a guess, or the last timestamp of a stream that may have begun long before.
_NO_STATED_LENGTH = ("aac", "ac3", "eac3", "mpeg", "mpegts", "ogg")
# These state one duration, which is the video's if that is longer.
_ONE_STATED_LENGTH = ("asf", "rm")


def stated_duration_s(file: IO[bytes], container: InputContainer, stream: av.AudioStream) -> float | None:
    """The stream's duration in seconds as the container states it, or None where FFmpeg only estimates it."""
    name = container.format.name
    if name in _NO_STATED_LENGTH or (name == "mp3" and not _has_mp3_frame_count(file)):
        return None
    if name in _ONE_STATED_LENGTH and len(container.streams) > 1:
        return None
    if stream.duration and stream.time_base:
        return float(stream.duration * stream.time_base)
    try:
        hours, minutes, seconds = stream.metadata["DURATION"].split(":")
        start = float((stream.start_time or 0) * (stream.time_base or 0))
        return int(hours) * 3600 + int(minutes) * 60 + float(seconds) - start
    except (KeyError, ValueError):
        return container.duration / av.time_base if container.duration and len(container.streams) == 1 else None


def falls_short(decoded_s: float, stated_s: float | None) -> bool:
    """Whether the decoded duration is clearly less than the stated one. Both are in seconds."""
    return stated_s is not None and decoded_s < stated_s - _TOLERANCE_S


def lacks_its_end(file: IO[bytes]) -> bool:
    """Whether the file's own structure shows that it is cut short. For containers that state no duration."""
    size = file.seek(0, os.SEEK_END)
    head = read_at(file, 0, 4096).ljust(32, b"\0")
    if head[:4] in (b"RIFF", b"RIFX", b"FORM"):
        return size < int.from_bytes(head[4:8], "little" if head[:4] == b"RIFF" else "big") < UNKNOWN_SIZE_FROM
    if head[:4] in (b"riff", b"RF64", b"BW64"):
        return size < int.from_bytes(head[16:24] if head[:4] == b"riff" else head[20:28], "little") < 1 << 48
    if head[:4] == b".snd":
        return size < int.from_bytes(head[8:12]) < UNKNOWN_SIZE_FROM
    if head[:4] == b"caff":
        return _caf_is_cut(file, size)
    if head[:4] == b"\x30\x26\xb2\x75" and len(properties := head.partition(_ASF_PROPERTIES)[2]) > 72:
        is_broadcast = properties[72] & 1
        # The index at its end is not needed for the sound.
        return not is_broadcast and size < 0.98 * int.from_bytes(properties[24:32], "little")
    if head[:4] == b"OggS":
        return ogg.is_cut_short(file, range(size))
    return False


def _caf_is_cut(file: IO[bytes], file_size: int) -> bool:
    position = 8
    while len(header := read_at(file, position, 12)) == 12:
        name, size = struct.unpack(">4sq", header)
        position += 12 + size
        if name == b"data" or size < 0:
            return bool(position > file_size)
    return False


def _has_mp3_frame_count(file: IO[bytes]) -> bool:
    first_frame = read_at(file, id3_size(file), 256)
    return any(mark in first_frame for mark in (b"Xing", b"Info", b"VBRI"))
