"""Find a row's original audio, and encode it for a page."""

import contextlib
import io
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import av
import numpy as np

from formats.audio.decoding import decode_audio
from formats.audio.excerpt import WHOLE, Excerpt
from formats.audio.waveform import Waveform
from formats.corpus.audio_table import AudioPlace
from formats.errors import RecordingError
from formats.manifest.rows import Row
from formats.manifest.sources import Source, containing_file, is_cloud, is_local, is_web, parse_source, stem_of
from formats.pages.corpus_report import SourceLink
from formats.pages.viewer import PageAudio
from pipelines.corpus.kept_audio import KeptAudio
from pipelines.tables.links import source_link
from transforms.fetch.fetcher import Fetcher
from transforms.storage.buckets import CloudFlags
from transforms.storage.folder import StorageError
from transforms.work.activity import Stopwatch
from transforms.work.options import FetchOptions
from transforms.work.task import Task

# Every browser plays MP3, and seeks in it exactly if its bit rate is constant.
_SAMPLE_RATE, _BIT_RATE = 24_000, 48_000
_PEAK = 0.8
_MAX_GAIN = 100
_LENGTH_TOLERANCE_S = 0.5
_NO_LIMIT = 1e9
_LEFT_OUT = "The recording is not in this page. To hear it, show it by its --id, with enough --audio_minutes."
_NOT_FOUND = "The recording is not at hand. To hear it, give show the folder that holds it, as --audio_dir."


@dataclass(frozen=True)
class Recording:
    """Where a row's audio is now, and which part of it was transcribed."""

    location: str
    excerpt: Excerpt
    track: int | None
    duration_s: float
    link: SourceLink
    is_download: bool

    @property
    def is_at_hand(self) -> bool:
        """Whether it is a file on this machine, or in a bucket."""
        path = containing_file(self.location)
        return is_cloud(path) or (os.path.isabs(path) and os.path.isfile(path))


def find_recording(row: Mapping[str, Any], place: AudioPlace | None, kept: KeptAudio) -> Recording:
    """Locate a metadata row's audio: in `kept`, else at `place`, which an export lacks, else at its `source`."""
    if place:
        excerpt, track = place.excerpt, place.track
    else:
        excerpt = Excerpt(row["excerpt_start_s"] or 0.0, row["excerpt_end_s"] or WHOLE.end_s)
        track = row["audio_track"] if (row["audio_track_count"] or 1) > 1 else None
    source = _source(row["source"] or "", place)
    manifest_row = Row(0, source, row["id"], str(row.get("audio_name") or row["id"]), excerpt, track=track)
    copy = kept.copy_of(manifest_row) or (place.location if place else None)
    link = source_link(manifest_row, copy)
    recording = Recording(
        copy or source.location, excerpt, track, row["duration_s"] or 0.0, link, is_web(source.location)
    )
    is_dead_link = link.page.startswith("file:") and not recording.is_at_hand
    return replace(recording, link=SourceLink()) if is_dead_link else recording


def embedded_audio(recording: Recording, cloud_flags: CloudFlags) -> PageAudio:
    """Return the transcribed part of a file on disk or in a bucket as mono MP3. Web sources are never downloaded."""
    if not recording.is_at_hand:
        return linked_audio(recording)
    try:
        waveform = _decoded(recording, cloud_flags)
    except (RecordingError, StorageError) as error:
        return PageAudio(notice=f"The recording cannot be read: {str(error).rstrip('.')}.")
    with contextlib.closing(waveform):
        notice = ""
        if abs(waveform.duration_s - recording.duration_s) > _LENGTH_TOLERANCE_S:
            notice = (
                f"This may not be the audio that was transcribed: it lasts {waveform.duration_s:.1f} s, "
                f"not {recording.duration_s:.1f} s."
            )
        return PageAudio(mp3=_mp3(waveform), notice=notice)


def linked_audio(recording: Recording) -> PageAudio:
    """Return a link to a file on disk or on the web, which the browser loads only when asked to play it."""
    if not recording.link.audio or is_cloud(recording.location):
        return PageAudio(notice=_LEFT_OUT if recording.is_at_hand else _NOT_FOUND)
    return PageAudio(url=recording.link.audio, offset_s=recording.excerpt.start_s)


def _source(cell: str, place: AudioPlace | None) -> Source:
    """A relative path in `source` is relative to a manifest, whose folder only `place` tells.

    Without `place` it has an empty location, as a malformed URL has: the working directory says nothing about it.
    """
    location = place.location if place else ""
    if is_web(cell) or is_cloud(cell) or not place:
        with contextlib.suppress(RecordingError):
            parsed = parse_source(cell, "/", may_be_video_id=False)
            if not is_local(parsed.location) or os.path.isabs(cell) or cell.startswith(("~/", "file://")):
                return parsed
    return Source(cell, location, cell, stem_of(cell))


def _decoded(recording: Recording, cloud_flags: CloudFlags) -> Waveform:
    """Fetch and decode as a transcribe run does, so that the times agree with the notes."""
    kept_name = stem_of(recording.location) if recording.is_download else ""
    task = Task("", "", "", recording.location, recording.location, kept_name=kept_name)
    with (
        contextlib.closing(Fetcher(FetchOptions(max_gigabytes=_NO_LIMIT), cloud_flags)) as fetcher,
        fetcher.fetched(task, Stopwatch(_NO_LIMIT)) as fetched,
    ):
        fills_gaps = not fetched.facts.is_spliced
        return decode_audio(
            fetched.path, recording.excerpt, rate=_SAMPLE_RATE, track=recording.track, fills_gaps=fills_gaps
        ).waveform


def _mp3(waveform: Waveform) -> bytes:
    """The level is normalised, so that a quiet recording can be heard beside the synthesised notes."""
    block_size = 10 * waveform.rate
    peak = max((float(np.abs(block).max()) for block in waveform.blocks(block_size)), default=0.0)
    gain = np.float32(_PEAK / max(peak, _PEAK / _MAX_GAIN))
    file = io.BytesIO()
    with av.open(file, "w", format="mp3") as container:
        options = {"compression_level": "7"}
        stream = container.add_stream("libmp3lame", waveform.rate, options, layout="mono", bit_rate=_BIT_RATE)
        assert isinstance(stream, av.AudioStream)
        for block in waveform.blocks(block_size):
            frame = av.AudioFrame.from_ndarray(block[None] * gain, "fltp", "mono")
            frame.sample_rate = waveform.rate
            container.mux(stream.encode(frame))
        container.mux(stream.encode(None))
    return file.getvalue()
