"""The operations that each model launches for a batch off the CPU, counted on the tests' stand-in device."""

import argparse
import itertools

import numpy as np
import soxr
import torch

from benchmarks.measuring import example_audio, print_table
from formats.audio.waveform import SAMPLE_RATE, Waveform
from model.checkpoints.catalogue import locate
from model.checkpoints.weights import build_network, load_weights
from model.core.spec import ModelSpec
from model.inference.interface import Transcriber
from model.transcriber import transcriber_for
from model.transkun.transcriber import TranskunTranscriber
from tests.standin_device import DEVICE, counting


def main() -> None:
    """Print the launches and host waits for batches of whole segments, and whether the CPU gives the same outputs."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", default=["compact", "paper", "transkun"])
    parser.add_argument("--sizes", nargs="+", type=int, default=[2, 8], help="segments in a batch")
    arguments = parser.parse_args()
    rows = []
    for name in arguments.only:
        transcriber, cells = _load(name, DEVICE), []
        rate = transcriber.sample_rate
        waveform = Waveform(soxr.resample(example_audio(10 * max(arguments.sizes) + 10), SAMPLE_RATE, rate), rate)
        for size in arguments.sizes:
            segments = list(itertools.islice(transcriber.unadjusted_batcher().segments(waveform), size))
            with counting() as counts:
                found = transcriber.runner.run(segments)[-1]
            cells.append(f"{counts['launches']:,} ({counts['waits']})")
        (wanted,) = _load(name, torch.device("cpu")).runner.run(segments[-1:])
        difference = max(np.abs(found[output].astype(float) - wanted[output]).max() for output in wanted)
        rows.append([f"`{name}`", *cells, f"{difference:.0e}"])
    header = [f"Launches (waits), {size} segments" for size in arguments.sizes]
    print_table(["", *header, "Largest difference from the CPU"], rows)


def _load(name: str, device: torch.device) -> Transcriber:
    if name == "transkun":
        return TranskunTranscriber(locate(name).path, device)
    if name == "compact":
        return transcriber_for(*load_weights(locate(name).path), device)
    torch.manual_seed(0)
    spec = ModelSpec(network="paper")
    return transcriber_for(build_network(spec).eval(), spec, device)


if __name__ == "__main__":
    main()
