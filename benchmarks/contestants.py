"""One timed run, in a process of its own so that its memory is its own. Each warms up first, and prints JSON."""

import contextlib
import io
import json
import math
import os
import shutil
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import av

from benchmarks.measuring import example_audio
from formats.audio.decoding import decode_audio, read_samples
from formats.audio.media_files import media_files
from formats.audio.writer import write_audio
from formats.midi import midi_bytes

KEEP_MIDI_IN = "BENCHMARK_MIDI_FOLDER"


def timed(work: Callable[[], object]) -> dict[str, float]:
    """Run `work`, and return its elapsed `seconds` and the process's CPU seconds, `busy_s`."""
    clocks = {"seconds": time.perf_counter, "busy_s": time.process_time}
    before = {name: clock() for name, clock in clocks.items()}
    work()
    return {name: clock() - before[name] for name, clock in clocks.items()}


def recordings(folder: str) -> list[Path]:
    """Return the media files in a folder."""
    return [Path(folder, name) for name in media_files(folder)]


def reference(folder: str, checkpoint: str, scratch: Path) -> dict[str, float]:
    """Time the authors' package from file to MIDI. Their loader needs an old librosa, so ours decodes for them."""
    from piano_transcription_inference.utilities import write_events_to_midi

    from benchmarks import authors_package

    theirs = authors_package.load_transcriber(Path(checkpoint))
    authors_package.transcribe(theirs, example_audio(1))

    def work() -> None:
        for path in recordings(folder):
            result = authors_package.transcribe(theirs, read_samples(path))
            # A flat peak, which random weights give in the padding, has a time of NaN that their writer cannot take.
            notes, pedals = (
                [event for event in result[name] if math.isfinite(event["onset_time"] + event["offset_time"])]
                for name in ("est_note_events", "est_pedal_events")
            )
            write_events_to_midi(0, notes, pedals, str(scratch / "out.mid"))

    return timed(work)


def transkun(folder: str, notes_file: str, scratch: Path) -> dict[str, float]:
    """Time Transkun's own code from file to notes, on all cores, with our decoder."""
    from benchmarks import transkun_package
    from model.checkpoints.catalogue import locate
    from model.transkun.transcriber import load_network

    network, (path,) = load_network(locate("transkun").path), recordings(folder)

    def work() -> None:
        played = transkun_package.transcribe(network, decode_audio(path, rate=network.fs).waveform.read())
        Path(notes_file).write_bytes(midi_bytes(played))

    return timed(work)


def bare(folder: str, name: str, scratch: Path) -> dict[str, float]:
    """Time the model alone, from decoded audio to notes, with nothing read, assessed or written."""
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


class _Command:
    """`transcribe`, run in this process. It is warmed up, and loads its model only once."""

    def __init__(self, name: str, scratch: Path, *flags: str) -> None:
        from pipelines import launch

        self._flags, self._scratch = ["--model", name, *flags], scratch
        loaded: list[Any] = []
        settle_model = launch.settle_model

        def settle_once(*arguments: Any, **keywords: Any) -> Any:
            loaded[:] = loaded or [settle_model(*arguments, **keywords)]
            return loaded[0]

        launch.settle_model = settle_once
        write_audio(scratch / "warm.mp3", example_audio(3))
        self.run(scratch / "warm.mp3", "warm")

    def run(self, source: object, output: str, *more: str) -> None:
        from pipelines.transcribe_corpus import main

        with contextlib.redirect_stdout(io.StringIO()):
            status = main(["--manifest", str(source), "--output", str(self._scratch / output), *self._flags, *more])
        if status:
            raise RuntimeError(f"the run ended with status {status}")

    def time(self, source: object, output: str, kept_as: str = "") -> dict[str, float]:
        seconds = timed(lambda: self.run(source, output))
        if kept := os.environ.get(KEEP_MIDI_IN):
            shutil.copytree(self._scratch / output / "midi", Path(kept, kept_as), dirs_exist_ok=True)
        return seconds


def pipeline(manifest: str, name: str, scratch: Path, *flags: str) -> dict[str, float]:
    """Time the whole command, less loading the model: plan, Beam, quality, files, metadata and report."""
    command = _Command(name, scratch, *flags)
    if manifest.endswith(".txt"):
        # Loading yt-dlp is start-up too.
        command.run(manifest, "warm-download", "--end_index", "1")
    return command.time(manifest, "timed")


def workloads(folder: str, name: str, scratch: Path, *subfolders: str) -> dict[str, dict[str, float]]:
    """Time the whole command on each subfolder. `host` holds copies of one file, whose network outputs are replayed."""
    command = _Command(name, scratch)
    results = {each: command.time(Path(folder, each), each, each) for each in subfolders if each != "host"}
    if "host" in subfolders:
        paths = recordings(str(Path(folder, "host")))
        _replay_network()
        command.run(paths[0], "recorded")
        results["host"] = command.time(paths[0].parent, "host", "host")
        results["pyav"] = timed(lambda: list(map(_decode_only, paths)))
    return results


def _replay_network() -> None:
    """From now on, run the network only on the first segment with each index."""
    from model.inference.runner import NetworkRunner

    run = NetworkRunner.run
    recorded: dict[int, Any] = {}

    def replay(runner: NetworkRunner, segments: Any) -> Any:
        if new := [segment for segment in segments if segment.index not in recorded]:
            recorded.update(zip((segment.index for segment in new), run(runner, new), strict=True))
        return [recorded[segment.index] for segment in segments]

    NetworkRunner.run = replay  # type: ignore[method-assign,assignment]


def _decode_only(path: Path) -> int:
    with av.open(str(path)) as container:
        return sum(frame.samples for frame in container.decode(audio=0))


if __name__ == "__main__":
    kind, source, weights, *rest = sys.argv[1:]
    contestants: dict[str, Callable[..., object]] = {
        "reference": reference,
        "transkun": transkun,
        "bare": bare,
        "pipeline": pipeline,
        "workloads": workloads,
    }
    with tempfile.TemporaryDirectory() as folder:
        print("\n" + json.dumps(contestants[kind](source, weights, Path(folder), *rest)))
