"""Decode any common audio or video container to mono, a block at a time."""

from __future__ import annotations

import itertools
import math
import os
import re
import shutil
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO

import av
import numpy as np
import soxr
from av.container import InputContainer
from numpy.typing import ArrayLike

from formats.atomic import scratch_folder
from formats.audio import truncation
from formats.audio.chunks import sample_chunk
from formats.audio.containers import (
    PROMPT_S,
    chapters_of,
    choose_track,
    decoder_for,
    open_container,
    open_file,
    player_start_s,
)
from formats.audio.excerpt import WHOLE, Excerpt
from formats.audio.media_files import is_media
from formats.audio.signal_meter import SignalMeter
from formats.audio.waveform import SAMPLE_RATE, Waveform
from formats.errors import RecordingError
from formats.performance import Array

_BLOCK_SAMPLES = 1 << 15
_LONGEST_JITTER_S = 0.1
_LARGEST_SAMPLE = 1e6
# No codec packs music tighter than this, so a header that implies it is wrong.
_FEWEST_BYTES_PER_S = 500
_TAG = re.compile(rb"ID3[\x02-\x04]\x00|TAG[ -~\0]{30}|APETAGEX|LYRICSBEGIN")


@dataclass
class DecodedAudio:
    """`damage` maps a reason code to its detail, for a file that decoded only in part."""

    waveform: Waveform
    meter: SignalMeter = field(default_factory=SignalMeter)
    sample_rate: int = 0
    channels: int = 0
    damage: dict[str, str] = field(default_factory=dict)
    track: int = 1
    track_count: int = 1
    chapters: list[tuple[float, str]] = field(default_factory=list)
    """The start and the title of each."""


def decode_audio(
    path: str | os.PathLike[str],
    excerpt: Excerpt = WHOLE,
    max_duration_s: float = math.inf,
    checkpoint: Callable[[], None] = lambda: None,
    rate: int = SAMPLE_RATE,
    track: int | None = None,
    fills_gaps: bool = True,
) -> DecodedAudio:
    """Raises `RecordingError` if there is no audio to be had. `checkpoint` runs often and may raise to stop.

    Without `fills_gaps`, a jump in the timestamps is taken for a splice rather than for lost sound.
    """

    def run(downmix: dict[int, Array]) -> DecodedAudio:
        audio = DecodedAudio(Waveform(rate=rate))
        return _Decoding(file, excerpt, max_duration_s, checkpoint, audio, track, fills_gaps).run(downmix)

    with open_file(path) as file:
        audio = run({})
        if weights := audio.meter.better_downmix():
            audio.waveform.close()
            audio = run(weights)
    return audio


def decode_stream(source: bytes | bytearray | memoryview | IO[bytes], rate: int = SAMPLE_RATE) -> DecodedAudio:
    """A media file's bytes, or an open file from where it stands. It need not be seekable."""
    with scratch_folder() as scratch:
        with (scratch / "audio").open("wb") as copy:
            if isinstance(source, bytes | bytearray | memoryview):
                copy.write(source)
            elif isinstance(source.read(0), bytes):
                shutil.copyfileobj(source, copy)
            else:
                raise ValueError("the file is open as text; open it with 'rb'")
        return decode_audio(scratch / "audio", rate=rate)


def read_samples(path: str | os.PathLike[str]) -> Array:
    """A whole file in memory, as mono 16 kHz."""
    return decode_audio(path).waveform.read()


def decode_array(samples: ArrayLike, sample_rate: int, rate: int = SAMPLE_RATE) -> Waveform:
    """Floats within -1 to 1, or integer PCM. With two axes, the shorter one is the channels."""
    block = np.asarray(samples)
    if block.ndim not in (1, 2) or block.dtype.kind not in "fiu" or sample_rate <= 0:
        raise ValueError(
            f"expected numbers on one or two axes at a positive rate, got {block.dtype} of shape {block.shape}"
        )
    if block.dtype.kind != "f":
        half_range = 2 ** (8 * block.dtype.itemsize - 1)
        block = block / half_range - (block.dtype.kind == "u")
    if not np.isfinite(block).all():
        raise ValueError("the audio holds NaN or infinite samples")
    if block.ndim == 2 and block.size:
        block = (block.T if block.shape[0] < block.shape[1] else block).astype(np.float32)
        meter = SignalMeter()
        meter.add(block, sample_rate)
        block = _downmixed(block, meter.better_downmix())
    return Waveform(block.ravel(), sample_rate).at_rate(rate)


def media_suffix(path: Path) -> str:
    """A suffix that marks the file as media. Raises `RecordingError` if it is not."""
    with open_file(path) as file, open_container(file) as container:
        candidates = [path.suffix, *(f".{name}" for name in container.format.name.split(","))]
    return next(filter(is_media, candidates), ".mka")


def too_long(limit_s: float) -> RecordingError:
    return RecordingError(
        "too_long", f"longer than {limit_s / 3600:g} hours; raise --max_hours, or give a start and an end"
    )


def _downmixed(block: Array, downmix: dict[int, Array]) -> Array:
    channels = block.shape[1]
    weights = downmix.get(channels, np.full(channels, 1 / channels, np.float32))
    mono: Array = sum((block[:, i] * weights[i] for i in range(1, channels)), block[:, 0] * weights[0])
    return mono


@dataclass
class _Decoding:
    """One pass over a file."""

    file: IO[bytes]
    excerpt: Excerpt
    max_duration_s: float
    checkpoint: Callable[[], None]
    audio: DecodedAudio
    track: int | None
    fills_gaps: bool
    position_s: float = 0.0
    lead_s: float = 0.0

    def run(self, downmix: dict[int, Array]) -> DecodedAudio:
        chunk = sample_chunk(self.file)
        with open_container(self.file) as container:
            stream, tracks = choose_track(container, self.track), [each.index for each in container.streams.audio]
            self.audio.track, self.audio.track_count = tracks.index(stream.index) + 1, len(tracks)
            self.audio.chapters = chapters_of(container)
            stated_s = None if chunk.is_open_ended else truncation.stated_duration_s(self.file, container, stream)
            if stated_s and stated_s * _FEWEST_BYTES_PER_S < os.fstat(self.file.fileno()).st_size:
                self._check_length(min(stated_s, self.excerpt.end_s) - self.excerpt.start_s)
            blocks = self._within_excerpt(self._blocks(container, stream))
            for rate, run in itertools.groupby(blocks, key=lambda item: item[0]):
                self._resample((block for _, block in run), rate, downmix)
        if self.position_s < self.excerpt.end_s:
            self._check_ending(stated_s and stated_s + self.lead_s)
            if chunk.is_followed_by_a_file:
                self.audio.damage["truncated"] = "another file is joined on after this one's samples, and was not read"
        return self.audio

    def _resample(self, blocks: Iterator[Array], rate: int, downmix: dict[int, Array]) -> None:
        resampler = soxr.ResampleStream(rate, self.audio.waveform.rate, 1)
        for block in blocks:
            if not np.abs(block).max() < _LARGEST_SAMPLE:
                self.audio.damage["non_finite_audio"] = "samples that were NaN or infinite were taken as silence"
                block = np.where(np.abs(block) < _LARGEST_SAMPLE, block, np.float32(0))
            self.audio.sample_rate, self.audio.channels = rate, block.shape[1]
            self.audio.meter.add(block, rate)
            self.audio.waveform.append(resampler.resample_chunk(_downmixed(block, downmix)))
            self._check_length(self.audio.waveform.duration_s)
        self.audio.waveform.append(resampler.resample_chunk(np.zeros(0, np.float32), last=True))

    def _within_excerpt(self, blocks: Iterator[tuple[int, Array]]) -> Iterator[tuple[int, Array]]:
        for rate, block in blocks:
            self.checkpoint()
            first, last = (
                round(min(max((time - self.position_s) * rate, 0), len(block)))
                for time in (self.excerpt.start_s, self.excerpt.end_s)
            )
            self.position_s += len(block) / rate
            if first < last:
                yield rate, block[first:last]
            if self.position_s >= self.excerpt.end_s:
                return

    def _blocks(self, container: InputContainer, stream: av.AudioStream) -> Iterator[tuple[int, Array]]:
        """(rate, [samples, channels]). The rate and layout may change midway, as in joined MP3s."""
        frames = self._gapless(self._frames(container, stream), player_start_s(container, stream))
        for (rate, layout, name), run in itertools.groupby(frames, lambda f: (f.sample_rate, f.layout, f.format.name)):
            # Most lossy codecs give planar floats, which then pass as they are.
            is_planar = name == "fltp" and layout.nb_channels <= 2
            converter = av.AudioResampler(format="fltp" if is_planar else "flt")
            try:
                for frame in itertools.chain(_joined(run), [None]):
                    for converted in converter.resample(frame):
                        block = converted.to_ndarray()
                        yield rate, block.T if is_planar else block.reshape(converted.samples, -1)
            except (av.FFmpegError, ValueError) as error:
                self.audio.damage["damaged_audio"] = f"some audio could not be converted ({error})"

    def _frames(self, container: InputContainer, stream: av.AudioStream) -> Iterator[av.AudioFrame]:
        # A bad packet counts only if audio follows it: tags at the end of a sound file also fail to decode.
        failure, decoder = None, decoder_for(self.file, stream)
        try:
            for packet in container.demux(stream):
                self.checkpoint()
                try:
                    frames = decoder.decode(packet)
                except av.FFmpegError as error:
                    # Files that are joined end to end keep their tags between them.
                    failure = failure if _TAG.search(bytes(packet)) else error.strerror
                    continue
                if frames and failure:
                    self.audio.damage["damaged_audio"] = f"some packets could not be decoded ({failure})"
                yield from frames
        except (av.FFmpegError, IndexError) as error:
            self.audio.damage["damaged_audio"] = f"decoding stopped early ({error})"

    def _gapless(self, frames: Iterator[av.AudioFrame], start_s: float | None) -> Iterator[av.AudioFrame]:
        """Silence stands in for lost packets and for a late start, so that the notes after them keep their times."""
        due_s = None
        for index, frame in enumerate(frames):
            time_s, rate, missing_s = frame.time, frame.sample_rate, 0.0
            frame.pts = None
            if time_s is not None and start_s is not None and not index:
                missing_s = self.lead_s = time_s - start_s if time_s - start_s > PROMPT_S else 0
            elif self.fills_gaps and time_s is not None and due_s is not None and time_s - due_s > _LONGEST_JITTER_S:
                missing_s = time_s - due_s
                self.audio.damage["damaged_audio"] = f"{missing_s:.1f} s are missing at {due_s:.1f} s"
            missing = round(missing_s * rate)
            for start in range(0, missing, _BLOCK_SAMPLES):
                yield _silence_like(frame, min(_BLOCK_SAMPLES, missing - start))
            due_s = None if time_s is None else time_s + frame.samples / rate
            yield frame

    def _check_length(self, duration_s: float) -> None:
        if duration_s > self.max_duration_s:
            raise too_long(self.max_duration_s)

    def _check_ending(self, stated_s: float | None) -> None:
        damage, ends = self.audio.damage, f"the audio ends at {self.position_s:.1f} s"
        if truncation.falls_short(self.position_s, stated_s):
            damage["truncated"] = f"{ends} of a stated {stated_s:.1f} s"
        elif truncation.lacks_its_end(self.file):
            damage["truncated"] = f"{ends}, where the file is cut short"
        if not self.position_s:
            raise RecordingError("no_samples", "; ".join(["no audio could be decoded", *damage.values()]))
        if not len(self.audio.waveform) and self.excerpt.start_s:
            raise RecordingError("bad_range", f"{ends}, before the start at {self.excerpt.start_s:g} s")


def _joined(frames: Iterator[av.AudioFrame]) -> Iterator[av.AudioFrame]:
    """Converting a codec's small frames one by one costs more than decoding them."""
    fifo = av.AudioFifo()
    for frame in frames:
        fifo.write(frame)
        while fifo.samples >= _BLOCK_SAMPLES and (block := fifo.read(_BLOCK_SAMPLES)):
            yield block
    if fifo.samples and (rest := fifo.read()):
        yield rest


def _silence_like(frame: av.AudioFrame, samples: int) -> av.AudioFrame:
    silence = av.AudioFrame(format=frame.format.name, layout=frame.layout, samples=samples)
    silence.sample_rate, silence.time_base = frame.sample_rate, frame.time_base
    for plane in silence.planes:
        plane.update((b"\x80" if frame.format.name.startswith("u8") else b"\0") * plane.buffer_size)
    return silence
