"""Ogg pages, as far as they show where a stream starts and ends (RFC 3533)."""

import os
from collections.abc import Iterator
from typing import IO

from formats.audio.chunks import id3_size, read_at

_PAGE = b"OggS\0"
_FIRST_PAGE = _PAGE + b"\x02"
_HEADER_BYTES = 27
_LONGEST_PAGE = 65_307
# These can hold an Ogg file as a stream or an attachment.
_OTHER_CONTAINERS = (b"RIFF", b"FORM", b"fLaC", b"\x1a\x45\xdf\xa3")
_READ_BYTES = 1 << 20


def chain_links(file: IO[bytes]) -> list[range]:
    """The byte range of each link of a chained Ogg file. Any other file is one link.

    A link is a whole Ogg file with its own headers. FFmpeg keeps the first link's decoder for all of them.
    """
    size = file.seek(0, os.SEEK_END)
    first = _first_page_position(file)
    if first is None:
        return [range(size)]
    starts, page_end = [first], first
    for position in _first_pages(file, size):
        # The first pages of a link's streams, such as its video and its audio, are adjacent.
        if position > first and position != page_end:
            starts.append(position)
        page_end = position + _page_size(read_at(file, position, _HEADER_BYTES + 255))
    return [range(start, stop) for start, stop in zip(starts, [*starts[1:], size], strict=True)]


def is_cut_short(file: IO[bytes], link: range) -> bool:
    """Whether the last page in a byte range is incomplete, or does not end its stream."""
    start = max(link.start, link.stop - _LONGEST_PAGE)
    tail = read_at(file, start, link.stop - start)
    page = tail[tail.rfind(_PAGE) :]
    if len(page) < _HEADER_BYTES:
        return True
    ends_stream = page[5] & 4
    return not ends_stream or len(page) < _page_size(page)


def _first_page_position(file: IO[bytes]) -> int | None:
    """None if the file is not Ogg. A radio capture may start with a response header, or in the middle of a page."""
    start = id3_size(file)
    if read_at(file, start, len(_PAGE)) == _PAGE:
        return start
    head = read_at(file, start, _LONGEST_PAGE + _HEADER_BYTES + 255)
    found = head.find(_PAGE)
    if found < 0 or head.startswith(_OTHER_CONTAINERS) or head[4:8] == b"ftyp":
        return None
    next_page = start + found + _page_size(head[found:])
    return start + found if read_at(file, next_page, len(_PAGE)) == _PAGE else None


def _first_pages(file: IO[bytes], size: int) -> Iterator[int]:
    """A search, unlike a walk from page to page, also finds the link after one that is cut short."""
    for start in range(0, size, _READ_BYTES):
        data = read_at(file, start, _READ_BYTES + len(_FIRST_PAGE) - 1)
        found = -1
        while (found := data.find(_FIRST_PAGE, found + 1)) >= 0:
            yield start + found


def _page_size(page: bytes) -> int:
    segments = page[_HEADER_BYTES - 1] if len(page) >= _HEADER_BYTES else 0
    return _HEADER_BYTES + segments + sum(page[_HEADER_BYTES : _HEADER_BYTES + segments])
