"""Open a media file, and choose its audio track."""

import math
import os
from typing import IO

import av
from av.container import InputContainer

from formats.audio.chunks import read_at, sample_chunk
from formats.errors import RecordingError

# Playlist-like formats (HLS, DASH, concat) are left out: they make the decoder open other files and URLs.
_SAFE_OPTIONS = {
    "format_whitelist": "aac,ac3,aiff,amr,ape,asf,au,avi,caf,dsf,dts,eac3,flac,flv,matroska,mov,mp3,mpc,mpc8,mpeg,"
    "mpegts,mpegvideo,mxf,ogg,rm,tta,w64,wav,wv",
    "protocol_whitelist": "none",
}
# Encoders' own delays put a track this far behind the file's start.
PROMPT_S = 0.03


def open_file(path: str | os.PathLike[str]) -> IO[bytes]:
    try:
        if os.path.exists(path) and not os.path.isfile(path):
            raise RecordingError("not_a_file", f"{path} is a folder or a device, not a file")
        if not os.path.getsize(path):
            raise RecordingError("empty_file", "the file has no bytes")
        return open(path, "rb")
    except FileNotFoundError as error:
        raise RecordingError("not_found", f"no such file: {path}") from error
    except (OSError, ValueError) as error:
        raise RecordingError("unreadable", f"cannot read the file: {error}") from error


class _ForgivingFile:
    """FFmpeg expects -1 from a seek that damaged headers send out of range; an exception would abort it."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._repairs = file, sample_chunk(file).repairs
        self.tell, self.name = file.tell, ascii(os.path.basename(file.name))[1:-1]
        file.seek(0)

    def read(self, count: int) -> bytes:
        start, data = self._file.tell(), self._file.read(count)
        for position, repair in self._repairs.items():
            for place in range(max(position, start), min(position + len(repair), start + len(data))):
                data = data[: place - start] + repair[place - position :][:1] + data[place - start + 1 :]
        return data

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        try:
            return self._file.seek(offset, whence)
        except (OSError, ValueError):
            return -1


def open_container(file: IO[bytes]) -> InputContainer:
    try:
        return av.open(_ForgivingFile(file), "r", container_options=dict(_SAFE_OPTIONS), metadata_errors="replace")
    except av.FFmpegError as error:
        detail = f"not a known audio or video format, or its header is damaged ({error.strerror})"
        raise RecordingError("not_audio", detail) from error


def choose_track(container: InputContainer, track: int | None) -> av.AudioStream:
    """`track` counts from 1. A file with just one has no choice to make, and its `track` may be an album's."""
    streams = container.streams.audio
    if not streams:
        raise RecordingError("no_audio_stream", "the file has no audio track")
    if track is None or len(streams) == 1:
        best = container.streams.best("audio")
        return best if isinstance(best, av.AudioStream) else streams[0]
    if not 1 <= track <= len(streams):
        raise RecordingError("bad_track", f"there is no audio track {track}; the file has tracks 1 to {len(streams)}")
    return streams[track - 1]


def chapters_of(container: InputContainer) -> list[tuple[float, str]]:
    return [
        (float(each["start"] * (each["time_base"] or 0)), each["metadata"].get("title", ""))
        for each in container.chapters()
    ]


def player_start_s(container: InputContainer, stream: av.AudioStream) -> float | None:
    """The timestamp at which a player starts, if another stream may start before this one."""
    pictures = [each for each in container.streams.video if not each.disposition & av.stream.Disposition.attached_pic]
    starts = {
        each.index: float(each.start_time * each.time_base)
        for each in pictures or container.streams.audio
        if each.start_time is not None and each.time_base
    }
    is_first = starts.get(stream.index, math.inf) <= min(starts.values(), default=math.inf) + PROMPT_S
    return None if is_first else min(starts.values())


def decoder_for(file: IO[bytes], stream: av.AudioStream) -> av.AudioCodecContext:
    """FFmpeg reads a big-endian WAV's header, and then takes its samples for little-endian."""
    own = stream.codec_context
    if own is None:
        raise RecordingError("not_audio", "its audio is in a codec that cannot be decoded")
    if read_at(file, 0, 4) != b"RIFX" or not own.name.endswith("le"):
        return own
    swapped = av.CodecContext.create(own.name.removesuffix("le") + "be", "r")
    assert isinstance(swapped, av.AudioCodecContext)
    swapped.sample_rate, swapped.layout = own.sample_rate, own.layout
    return swapped
