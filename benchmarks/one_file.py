"""Time `transcribe AUDIO OUT.mid` on a 13 s example, beside a corpus run of that file and `import torch` alone."""

import argparse
import statistics
import tempfile
from collections import defaultdict
from pathlib import Path

from benchmarks.measuring import ROOT, print_table, run_python

_AUDIO = ROOT / "examples/audio/petzold_minuet.mp3"


def main() -> None:
    """Run the benchmark, and print the medians of its interleaved rounds as a Markdown table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=Path, default=ROOT, metavar="CHECKOUT", help="the code for the corpus run")
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    command = ["-P", "-m", "pipelines", "transcribe", "--model", "compact"]
    seconds = defaultdict(list)
    for _ in range(arguments.rounds):
        with tempfile.TemporaryDirectory() as folder:
            for name, words, checkout in (
                ("A corpus of one file", [*command, "--manifest", _AUDIO, "--output", folder], arguments.against),
                ("One file", [*command, _AUDIO, Path(folder, "out.mid")], ROOT),
                ("`import torch`", ["-c", "import torch; print('done')"], ROOT),
            ):
                seconds[name].append(run_python(words, {"PYTHONPATH": str(checkout.resolve())})["wall_s"])
    medians = {name: statistics.median(times) for name, times in seconds.items()}
    print_table(
        ["", "Seconds", "Share of the corpus run"],
        [[name, f"{time:.2f}", f"{time / medians['A corpus of one file']:.0%}"] for name, time in medians.items()],
    )


if __name__ == "__main__":
    main()
