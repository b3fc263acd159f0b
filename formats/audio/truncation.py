"""Whether a media file ends before its own headers say it should. Decoders mostly stop without a word."""

import os
import struct
from typing import IO

import av
from av.container import InputContainer

_TOLERANCE_S = 0.25
_OGG_PAGE_LIMIT = 65_307
# Writers that stream leave the size at zero or near the largest value.
_UNKNOWN_SIZE_FROM = 0x7FFF0000


def stated_duration_s(file: IO[bytes], container: InputContainer, stream: av.AudioStream) -> float | None:
    """The audio's length, where the container states it rather than guessing from the bit rate."""
    name = container.format.name
    if name in ("aac", "ac3", "eac3", "mpeg", "mpegts") or (name == "mp3" and not _has_mp3_frame_count(file)):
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
    """For WAV, AIFF and Ogg, whose length FFmpeg works out from whatever bytes are there."""
    size = file.seek(0, os.SEEK_END)
    head = _read_at(file, 0, 8)
    if head[:4] in (b"RIFF", b"FORM"):
        (stated,) = struct.unpack("<I" if head[:4] == b"RIFF" else ">I", head[4:])
        return bool(size < stated < _UNKNOWN_SIZE_FROM)
    if head[:4] == b"OggS":
        tail = _read_at(file, max(0, size - _OGG_PAGE_LIMIT), _OGG_PAGE_LIMIT)
        page = tail[tail.rfind(b"OggS\0") :]
        if len(page) < 27:
            return True
        closes_stream, segments = page[5] & 4, page[26]
        return not closes_stream or len(page) < 27 + segments + sum(page[27 : 27 + segments])
    return False


def _has_mp3_frame_count(file: IO[bytes]) -> bool:
    head = _read_at(file, 0, 10)
    tag_size = sum(byte << 7 * place for place, byte in enumerate(reversed(head[6:]))) if head[:3] == b"ID3" else 0
    first_frame = _read_at(file, tag_size, 256)
    return any(mark in first_frame for mark in (b"Xing", b"Info", b"VBRI"))


def _read_at(file: IO[bytes], position: int, count: int) -> bytes:
    """Leaves the position alone, since the decoder shares it."""
    before = file.tell()
    file.seek(position)
    data = file.read(count)
    file.seek(before)
    return data
