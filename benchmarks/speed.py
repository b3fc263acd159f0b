"""The authors' package and our pipeline, side by side, on the same audio and the same random weights."""

import argparse
import statistics
import tempfile
from pathlib import Path

import soxr

from benchmarks.authors_package import write_random_checkpoint
from benchmarks.measuring import example_audio, print_table, run_module
from benchmarks.stages import stage_costs
from formats.audio.waveform import SAMPLE_RATE
from formats.audio.writer import write_audio

_GPU_SPEED = 200
# The compact model is through a minute too soon to time well.
_COMPACT_COPIES = 10


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=60, help="the length of the recording")
    parser.add_argument("--rounds", type=int, default=3, help="the median is reported")
    parser.add_argument("--transkun", action="store_true", help="time Transkun too")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        one, many, checkpoint = Path(folder, "one"), Path(folder, "many"), Path(folder, "random.pth")
        write_random_checkpoint(checkpoint)
        audio = soxr.resample(example_audio(arguments.seconds), SAMPLE_RATE, 44_100)
        for path in (one / "0.mp3", *(many / f"{index}.mp3" for index in range(_COMPACT_COPIES))):
            write_audio(path, audio, rate=44_100, bit_rate=128_000)
        runs: dict[str, tuple[object, ...]] = {
            "authors' package": ("reference", one, checkpoint),
            "paper, float32": ("pipeline", one, checkpoint),
            "paper, bfloat16": ("pipeline", one, checkpoint, "--precision", "bfloat16"),
            "compact, float32": ("pipeline", many, "compact"),
            "compact, bfloat16": ("pipeline", many, "compact", "--precision", "bfloat16"),
        }
        if arguments.transkun:
            runs["transkun"] = ("pipeline", one, "transkun")
        rounds = [
            {name: run_module("benchmarks.contestants", *run) for name, run in runs.items()}
            for _ in range(arguments.rounds)
        ]
        rows, speeds = [], {}
        for name, run in runs.items():
            audio_s = arguments.seconds * (_COMPACT_COPIES if run[1] == many else 1)
            speeds[name] = [audio_s / results[name]["seconds"] for results in rounds]
            ratios = sorted(
                ours / theirs for ours, theirs in zip(speeds[name], speeds["authors' package"], strict=True)
            )
            busy_s, peak_mb = (
                statistics.median(results[name][key] for results in rounds) for key in ("busy_s", "peak_mb")
            )
            ratio = f"{statistics.median(ratios):.1f} ({ratios[0]:.1f} to {ratios[-1]:.1f})"
            rows.append(
                [name, f"{statistics.median(speeds[name]):.2f}", ratio, f"{busy_s / audio_s:.3f}", f"{peak_mb:,.0f}"]
            )
        print_table(["", "Audio s per s", "Ratio (range)", "CPU s per audio s", "Peak MB"], rows)
        print_stages(
            {"paper": stage_costs(one / "0.mp3", str(checkpoint)), "compact": stage_costs(one / "0.mp3", "compact")}
        )


def print_stages(costs: dict[str, dict[str, float]]) -> None:
    rows = [
        [stage, *(f"{1000 * own[stage]:.2f} ({own[stage] / sum(own.values()):.1%})" for own in costs.values())]
        for stage in costs["compact"]
    ]
    print_table(["CPU ms per audio s", *costs], rows)
    for name, own in costs.items():
        print(
            f"Cores to feed a GPU that runs {name} at {_GPU_SPEED}x real time: "
            f"{_GPU_SPEED * (sum(own.values()) - own['network']):.1f}"
        )


if __name__ == "__main__":
    main()
