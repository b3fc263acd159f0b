"""One timed run, in a process of its own so that its memory is its own. Each warms up first, and prints JSON."""

import contextlib
import io
import json
import os
import shutil
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from benchmarks.measuring import example_audio
from formats.audio.decoding import decode_audio, read_samples
from formats.audio.media_files import media_files
from formats.audio.writer import write_audio
from formats.midi import midi_bytes

KEEP_MIDI_IN = "BENCHMARK_MIDI_FOLDER"


def timed(work: Callable[[], object]) -> dict[str, float]:
    clocks = {"seconds": time.perf_counter, "busy_s": time.process_time}
    before = {name: clock() for name, clock in clocks.items()}
    work()
    return {name: clock() - before[name] for name, clock in clocks.items()}


def recordings(folder: str) -> list[Path]:
    return [Path(folder, name) for name in media_files(folder)]


def reference(folder: str, checkpoint: str, scratch: Path) -> dict[str, float]:
    """File to MIDI with the authors' package. Their own loader needs an old librosa, so ours decodes for them."""
    from benchmarks import authors_package

    theirs = authors_package.load_transcriber(Path(checkpoint))
    authors_package.transcribe(theirs, example_audio(1))
    return timed(
        lambda: [
            authors_package.transcribe(theirs, read_samples(path), scratch / "out.mid") for path in recordings(folder)
        ]
    )


def transkun(folder: str, notes_file: str, scratch: Path) -> dict[str, float]:
    """File to notes with Transkun's own code, on all cores. Our decoder reads for it."""
    from benchmarks import transkun_package
    from model.checkpoints.catalogue import locate
    from model.transkun.transcriber import load_network

    network, (path,) = load_network(locate("transkun").path), recordings(folder)

    def work() -> None:
        played = transkun_package.transcribe(network, decode_audio(path, rate=network.fs).waveform.read())
        Path(notes_file).write_bytes(midi_bytes(played))

    return timed(work)


def bare(folder: str, name: str, scratch: Path) -> dict[str, float]:
    """Decoded audio to notes, with nothing read, assessed or written."""
    import model
    from model.core.runtime import reuse_freed_memory
    from model.inference.batching import Job

    reuse_freed_memory()
    transcriber = model.load(name)
    transcriber.transcribe(example_audio(3))
    jobs, batcher = (
        [Job(decode_audio(path, rate=transcriber.sample_rate).waveform) for path in recordings(folder)],
        transcriber.batcher(),
    )
    return timed(lambda: [done for job in jobs for done in batcher.add(job)] + list(batcher.flush()))


def pipeline(manifest: str, name: str, scratch: Path, *flags: str) -> dict[str, float]:
    """The whole command, less the time to load the model: plan, Beam, quality, files, metadata and report."""
    from pipelines import launch
    from pipelines.transcribe_corpus import main

    loaded: list[Any] = []
    settle_model = launch.settle_model

    def settle_once(*arguments: Any) -> Any:
        loaded[:] = loaded or [settle_model(*arguments)]
        return loaded[0]

    def run(source: object, output: str, *more: str) -> None:
        with contextlib.redirect_stdout(io.StringIO()):
            status = main(
                ["--manifest", str(source), "--output", str(scratch / output), "--model", name, *flags, *more]
            )
        if status:
            raise RuntimeError(f"the run ended with status {status}")

    launch.settle_model = settle_once  # type: ignore[assignment]
    write_audio(scratch / "warm.mp3", example_audio(3))
    run(scratch / "warm.mp3", "warm")
    if manifest.endswith(".txt"):
        # Loading yt-dlp is start-up too.
        run(manifest, "warm", "--end_index", "1")
    seconds = timed(lambda: run(manifest, "timed"))
    if kept := os.environ.get(KEEP_MIDI_IN):
        shutil.copytree(scratch / "timed/midi", kept, dirs_exist_ok=True)
    return seconds


if __name__ == "__main__":
    kind, source, weights, *rest = sys.argv[1:]
    contestants: dict[str, Callable[..., dict[str, float]]] = {
        "reference": reference,
        "transkun": transkun,
        "bare": bare,
        "pipeline": pipeline,
    }
    with tempfile.TemporaryDirectory() as folder:
        print("\n" + json.dumps(contestants[kind](source, weights, Path(folder), *rest)))
