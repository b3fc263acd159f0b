"""What the benchmarks share: audio to run on, and whole processes with their peak memory."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from formats.audio.decoding import read_samples
from formats.audio.waveform import SAMPLE_RATE
from formats.performance import Array

ROOT = Path(__file__).parents[1]


def example_audio(seconds: float) -> Array:
    """Return the bundled examples, joined and repeated to `seconds`, as mono samples at 16 kHz."""
    pieces = [read_samples(path) for path in sorted((ROOT / "examples/audio").glob("*.mp3"))]
    return np.resize(np.concatenate(pieces), round(seconds * SAMPLE_RATE))


def run_module(module: str, *arguments: object, **environment: str) -> dict[str, Any]:
    """Run a module with `run_python`."""
    return run_python(["-m", module, *arguments], environment)


def run_python(arguments: Sequence[object], environment: dict[str, str]) -> dict[str, Any]:
    """Run Python in a new process. The result has `wall_s`, `cpu_s`, `peak_mb`, and any JSON that it printed last."""
    started, peak, cpu_s = time.perf_counter(), 0, 0.0
    with tempfile.TemporaryFile("w+") as output:
        child = psutil.Popen(
            [sys.executable, *map(str, arguments)],
            stdout=output,
            stderr=subprocess.STDOUT,
            cwd=ROOT,
            env=os.environ | environment,
        )
        # Sampled, because the kernel's own peak starts from the parent's size.
        while child.poll() is None:
            with contextlib.suppress(psutil.Error):
                peak, cpu_s = max(peak, child.memory_info().rss), sum(child.cpu_times()[:2])
            time.sleep(0.02)
        output.seek(0)
        lines = output.read().splitlines()
    if child.returncode:
        raise RuntimeError("\n".join(lines[-30:]))
    printed = json.loads(lines[-1]) if lines[-1].startswith("{") else {}
    return {"wall_s": time.perf_counter() - started, "cpu_s": cpu_s, "peak_mb": peak / 1e6} | printed


def print_table(header: list[str], rows: list[list[str]]) -> None:
    """Print a Markdown table."""
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(row) + " |")
    print(flush=True)
