"""The whole command with the compact model, and the host's ceiling, beside another checkout of this project.

The host's ceiling is the command's speed when the network costs nothing: the most that these cores can feed a GPU.
"""

import argparse
import os
import statistics
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import soxr

from benchmarks.contestants import KEEP_MIDI_IN
from benchmarks.measuring import ROOT, print_table, run_python
from formats.audio.decoding import read_samples
from formats.audio.media_files import media_files
from formats.audio.waveform import SAMPLE_RATE
from formats.midi import read_midi
from model.scoring.metrics import note_scores
from pipelines.runners.speed_check import write_stereo_mp3

# The number of recordings, and the seconds in each.
_WORKLOADS = {"long": (4, 150), "clips": (80, 5), "host": (16, 150)}
_TITLES = {"long": "Pieces of 150 s", "clips": "Clips of 5 s", "host": "Pieces of 150 s, network replayed"}


def main() -> None:
    """Print a table of speeds, as the median of interleaved rounds."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=Path, metavar="CHECKOUT", help="another version, run in the same rounds")
    parser.add_argument("--audio", type=Path, default=ROOT / "examples/audio", help="a folder of piano recordings")
    parser.add_argument("--only", nargs="+", choices=list(_WORKLOADS), default=list(_WORKLOADS))
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--keep", type=Path, help="keep the test files here, and use them again")
    arguments = parser.parse_args()
    # Python would otherwise import the installed version, and compare it with itself.
    if arguments.against and not (arguments.against / "pipelines/transcribe_corpus.py").is_file():
        parser.error(f"{arguments.against} is not a checkout of this project")
    checkouts = [ROOT, *([arguments.against.resolve()] if arguments.against else [])]
    with tempfile.TemporaryDirectory() as scratch:
        inputs = (arguments.keep or Path(scratch, "inputs")).resolve()
        if not inputs.exists():
            _write_inputs(arguments.audio, inputs)
        outputs = [Path(scratch, str(index)) for index in range(len(checkouts))]
        rounds = [
            [
                _run(checkout, inputs, arguments.only, output)
                for checkout, output in zip(checkouts, outputs, strict=True)
            ]
            for _ in range(arguments.rounds)
        ]
        if not rounds:
            return
        header = ["", "Audio s per s", "CPU ms per audio s"]
        if arguments.against:
            header += ["The other's audio s per s", "Ratio (range)", "F1 against the other"]
        print_table(header, [_row(name, rounds, outputs) for name in arguments.only])
        if "host" in arguments.only:
            busy_s = statistics.median(results[0]["pyav"]["busy_s"] for results in rounds)
            print(f"PyAV alone decodes the same files in {1000 * busy_s / _audio_s('host'):.2f} CPU ms per audio s.")


def _write_inputs(source: Path, inputs: Path) -> None:
    """Stereo MP3s at 44.1 kHz, cut from the first minute of each recording."""
    music = np.concatenate([read_samples(source / name)[: 60 * SAMPLE_RATE] for name in media_files(str(source))])
    start = 0
    for name, (count, seconds) in _WORKLOADS.items():
        (inputs / name).mkdir(parents=True)
        for index in range(count):
            path = inputs / name / f"{index:03}.mp3"
            if name == "host":
                os.link(inputs / "long/000.mp3", path)
                continue
            samples = music.take(np.arange(start, start + seconds * SAMPLE_RATE), mode="wrap")
            write_stereo_mp3(path, soxr.resample(samples, SAMPLE_RATE, 44_100), 44_100)
            start += len(samples)


def _run(checkout: Path, inputs: Path, workloads: list[str], output: Path) -> dict[str, Any]:
    """Our timing script, on the checkout's code."""
    arguments = ["-P", ROOT / "benchmarks/contestants.py", "workloads", inputs, "compact", *workloads]
    return run_python(arguments, {"PYTHONPATH": str(checkout), KEEP_MIDI_IN: str(output)})


def _audio_s(name: str) -> float:
    count, seconds = _WORKLOADS[name]
    return count * seconds


def _row(name: str, rounds: list[list[dict[str, Any]]], outputs: list[Path]) -> list[str]:
    seconds = np.array([[result[name]["seconds"] for result in results] for results in rounds])
    speeds = _audio_s(name) / np.median(seconds, axis=0)
    busy_s = statistics.median(results[0][name]["busy_s"] for results in rounds)
    row = [_TITLES[name], f"{speeds[0]:.0f}", f"{1000 * busy_s / _audio_s(name):.1f}"]
    if len(outputs) == 1:
        return row
    ratios = seconds[:, 1] / seconds[:, 0]
    ours, theirs = (output / name for output in outputs)
    scores = [
        note_scores(read_midi(path).notes, read_midi(ours / path.relative_to(theirs)).notes)["note_offset_velocity_f1"]
        for path in theirs.rglob("*.mid")
        if len(read_midi(path).notes)
    ]
    ratio = f"{np.median(ratios):.2f} ({ratios.min():.2f} to {ratios.max():.2f})"
    return [*row, f"{speeds[1]:.0f}", ratio, f"{np.mean(scores):.4f}"]


if __name__ == "__main__":
    main()
