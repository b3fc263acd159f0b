import csv
import functools
import os
import socket
import subprocess
import sys
import time
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import pyarrow.parquet as pq
import soxr

from formats.audio.decoding import read_samples
from formats.performance import Notes, Pedals, Performance

ROOT = Path(__file__).parents[1]
EXAMPLES = ROOT / "examples"
SHARED_DATA = ROOT.parent / "shared" / "data"
PIECES = ("bach_prelude", "beethoven_fuer_elise", "petzold_minuet")


@functools.cache
def _example(name):
    return read_samples(EXAMPLES / "audio" / f"{name}.mp3")


def piano(seconds=2.0, start=0.0, rate=16_000, name="petzold_minuet"):
    audio = _example(name)[round(start * 16_000) :][: round(seconds * 16_000)]
    return soxr.resample(audio, 16_000, rate) if rate != 16_000 else audio.copy()


def write_audio(path, samples, rate=16_000, codec=None, layout=None, with_video=False):
    """`samples` is [samples] or [samples, channels]."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    block = np.asarray(samples, np.float32).reshape(len(samples), -1 if len(samples) else 1)
    layout = layout or {1: "mono", 2: "stereo", 6: "5.1", 8: "7.1"}[block.shape[1]]
    codec = codec or {".wav": "pcm_s16le", ".flac": "flac", ".mp3": "libmp3lame", ".ogg": "libopus"}[path.suffix]
    with av.open(str(path), "w") as container:
        stream = container.add_stream(codec, rate=rate, layout=layout)
        if with_video:
            add_video(container)
        container.start_encoding()
        if len(block):
            frame = av.AudioFrame.from_ndarray(np.ascontiguousarray(block).reshape(1, -1), "flt", layout)
            frame.sample_rate, frame.pts, frame.time_base = rate, 0, Fraction(1, rate)
            container.mux([*stream.encode(frame), *stream.encode(None)])
    return path


def add_video(container):
    video = container.add_stream("mpeg4", rate=5, width=32, height=32)
    for _ in range(5):
        container.mux(video.encode(av.VideoFrame.from_ndarray(np.zeros((32, 32, 3), np.uint8), "rgb24")))
    container.mux(video.encode(None))


def write_clips(folder, count, seconds=1.0):
    return [write_audio(folder / f"clip{index}.wav", piano(seconds, 0.4 * index)) for index in range(count)]


def write_manifest(path, rows, header=("source",)):
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([header, *([row] if isinstance(row, str) else row for row in rows)])
    return path


def performance(notes=(), pedals=()):
    """From (onset, offset, pitch, velocity) and (onset, offset) rows."""
    return Performance(Notes.of(*zip(*notes, strict=True)), Pedals.of(*zip(*pedals, strict=True)))


def note_rows(played):
    notes = played.notes
    return np.column_stack([notes.onset, notes.offset, notes.pitch, notes.velocity])


def transcribe_arguments(manifest, output, *flags):
    return list(map(str, ["--manifest", manifest, "--output", output, "--model", "compact", *flags]))


def run_transcribe(manifest, output, *flags):
    from pipelines.transcribe_corpus import main

    return main(transcribe_arguments(manifest, output, *flags))


def run_evaluate(dataset, output, *flags):
    from pipelines.evaluate_maestro import main

    return main(list(map(str, ["--dataset", dataset, "--output", output, *flags])))


def run_command(*words):
    from pipelines.__main__ import main

    return main(list(map(str, words)))


def start_program(module, *arguments, environment=None, **options):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True, "cwd": ROOT} | options
    return subprocess.Popen(
        [sys.executable, "-m", module, *map(str, arguments)], env=os.environ | (environment or {}), **options
    )


def metadata(output):
    return {row["id"]: row for row in pq.read_table(Path(output) / "metadata.parquet").to_pylist()}


def verdicts(output):
    return {name: (row["status"], row["reason"]) for name, row in metadata(output).items()}


def contents(output):
    return {
        path.relative_to(output).as_posix(): path.read_bytes() for path in Path(output).rglob("*") if path.is_file()
    }


def record_times(output):
    return {path.stem: path.stat().st_mtime_ns for path in Path(output).glob("records/*.json")}


def redone(output, before):
    return {name for name, written in record_times(output).items() if before.get(name) != written}


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.005)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def closed_port_url():
    return f"http://127.0.0.1:{free_port()}"


def source_files(*folders):
    return [path for folder in folders for path in sorted((ROOT / folder).rglob("*.py"))]


def write_streams(path, tracks, codec, video_s=0, start_s=0.0, rate=16_000, **options):
    with av.open(str(path), "w", **options) as container:
        video = (
            container.add_stream("mpeg2video" if "ts" in path.suffix else "mpeg4", rate=25, width=32, height=32)
            if video_s
            else None
        )
        streams = [container.add_stream(codec, rate=rate, layout="mono", bit_rate=64_000) for _ in tracks]
        for index in range(25 * video_s):
            picture = av.VideoFrame.from_ndarray(np.zeros((32, 32, 3), np.uint8), "rgb24")
            picture.pts = index
            container.mux(video.encode(picture))
        container.mux(video.encode(None) if video else [])
        for stream, samples in zip(streams, tracks, strict=True):
            frame = av.AudioFrame.from_ndarray(samples[None], "flt", "mono")
            frame.sample_rate, frame.pts, frame.time_base = 16_000, round(start_s * 16_000), Fraction(1, 16_000)
            container.mux([*stream.encode(frame), *stream.encode(None)])
    return path
