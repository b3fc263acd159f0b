"""Where the samples of a WAV or AIFF file really end. A crash, or writing to a pipe, leaves that wrong."""

import os
import struct
from dataclasses import dataclass, field
from typing import IO

# Writers that stream leave the size at zero or near the largest value.
UNKNOWN_SIZE_FROM = 0x7F000000

_LAYOUTS = {b"RIFF": ("<I", b"data"), b"RIFX": (">I", b"data"), b"FORM": (">I", b"SSND")}
_TAGS = (b"TAG", b"ID3", b"APETAGEX", b"LYRICS")
_LONGEST_PADDING = 4096


@dataclass(frozen=True)
class SampleChunk:
    """What is wrong with the header of the chunk that holds the samples."""

    is_open_ended: bool = False
    """The stated size is a placeholder or is out of date."""
    repairs: dict[int, bytes] = field(default_factory=dict)
    """Corrected header bytes, by file position."""
    is_followed_by_a_file: bool = False


def sample_chunk(file: IO[bytes]) -> SampleChunk:
    """Check the stated size of the sample data against the file. Other formats get an empty `SampleChunk`."""
    file_size, head = file.seek(0, os.SEEK_END), read_at(file, 0, 8)
    if head[:4] not in _LAYOUTS:
        return SampleChunk()
    (number, wanted), position = _LAYOUTS[head[:4]], 12
    while len(header := read_at(file, position, 8)) == 8 and header[:4] != wanted:
        position += 8 + (struct.unpack(number, header[4:])[0] + 1 & ~1)
        if not header[:4].strip(b"\0"):
            return SampleChunk()
    if len(header) < 8:
        return SampleChunk()
    (size,) = struct.unpack(number, header[4:])
    end = position + 8 + size
    if end >= file_size:
        return SampleChunk(is_open_ended=end > file_size and size >= UNKNOWN_SIZE_FROM)
    after = read_at(file, end, _LONGEST_PADDING + 1)
    if after[:4] == head[:4]:
        return SampleChunk(is_followed_by_a_file=True)
    is_padding = len(after) <= _LONGEST_PADDING and (len(after) < 16 or not after.strip(b"\0"))
    # Some writers leave out the byte that pads a chunk of odd size.
    if is_padding or any(_starts_a_chunk(after[pad:], number, file_size - end) for pad in (0, size % 2)):
        return SampleChunk()
    true_size = min(file_size - position - 8, 0xFFFFFFFF)
    return SampleChunk(True, {position + 4: struct.pack(number, true_size)})


def _starts_a_chunk(data: bytes, number: str, bytes_left: int) -> bool:
    is_named = len(data) >= 8 and all(32 <= byte < 127 for byte in data[:4])
    is_tag = data[:4] in (b"LIST", b"id3 ") or data.startswith(_TAGS)
    return is_tag or (is_named and struct.unpack(number, data[4:8])[0] <= bytes_left)


def id3_size(file: IO[bytes]) -> int:
    """The bytes that an ID3v2 tag takes at the start of a file, or 0."""
    head = read_at(file, 0, 10)
    if head[:3] != b"ID3":
        return 0
    return len(head) + sum(byte << 7 * place for place, byte in enumerate(reversed(head[6:])))


def read_at(file: IO[bytes], position: int, count: int) -> bytes:
    """Read up to `count` bytes at `position`. The file position is restored, because the decoder shares it."""
    before = file.tell()
    file.seek(position)
    data = file.read(count)
    file.seek(before)
    return data
