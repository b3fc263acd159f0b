"""Whether a media file ends before its own headers say it should. Decoders mostly stop without a word."""

import os
import struct
from typing import IO

import av
from av.container import InputContainer

from formats.audio.chunks import UNKNOWN_SIZE_FROM, read_at

_TOLERANCE_S = 0.25
_OGG_PAGE_LIMIT = 65_307
_ASF_PROPERTIES = bytes.fromhex("a1dcab8c47a9cf118ee400c00c205365")
# FFmpeg's length for these is a guess, or the last timestamp of a stream that may have begun long before.
_NO_STATED_LENGTH = ("aac", "ac3", "eac3", "mpeg", "mpegts", "ogg")
# These state one length, which is the video's if that is longer.
_ONE_STATED_LENGTH = ("asf", "rm")


def stated_duration_s(file: IO[bytes], container: InputContainer, stream: av.AudioStream) -> float | None:
    """The audio's length, where the container states it rather than guessing from the bit rate."""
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
    return stated_s is not None and decoded_s < stated_s - _TOLERANCE_S


def lacks_its_end(file: IO[bytes]) -> bool:
    """For containers whose length FFmpeg works out from whatever bytes are there, or cannot tell."""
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
        tail = read_at(file, max(0, size - _OGG_PAGE_LIMIT), _OGG_PAGE_LIMIT)
        page = tail[tail.rfind(b"OggS\0") :]
        if len(page) < 27:
            return True
        closes_stream, segments = page[5] & 4, page[26]
        return not closes_stream or len(page) < 27 + segments + sum(page[27 : 27 + segments])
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
    head = read_at(file, 0, 10)
    tag_size = sum(byte << 7 * place for place, byte in enumerate(reversed(head[6:]))) if head[:3] == b"ID3" else 0
    first_frame = read_at(file, tag_size, 256)
    return any(mark in first_frame for mark in (b"Xing", b"Info", b"VBRI"))
