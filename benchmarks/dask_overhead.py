"""The time of a `compact` run on one newly started Dask worker, as a ratio to the same run on the local runner."""

import argparse
import contextlib
import socket
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import psutil
from distributed import Client

from benchmarks.measuring import ROOT, print_table, run_module


@contextlib.contextmanager
def _cluster() -> Iterator[tuple[str, Client]]:
    """The commands of docs/scale.md, on a free port."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    address = f"tcp://127.0.0.1:{port}"
    common = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"]
    commands = (["scheduler", "--port", str(port)], ["worker", address, "--nthreads", "1", "--memory-limit", "0"])
    programs = [
        psutil.Popen([sys.executable, "-m", "dask", *words, *common], cwd=ROOT, stderr=subprocess.DEVNULL)
        for words in commands
    ]
    try:
        with Client(address, timeout=120, set_as_default=False) as client:
            client.wait_for_workers(1, timeout=120)
            yield address, client
    finally:
        for program in programs:
            for process in [*program.children(recursive=True), program]:
                with contextlib.suppress(psutil.Error):
                    process.kill()
            program.wait()


def _seconds(manifest: str, *flags: str) -> float:
    with tempfile.TemporaryDirectory() as output:
        words = ["--manifest", manifest, "--output", output, "--model", "compact", *flags]
        return float(run_module("pipelines.transcribe_corpus", *words)["wall_s"])


def main(argv: Sequence[str] | None = None) -> None:
    """Print the median wall times of interleaved rounds."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("manifest", type=Path)
    parser.add_argument("--rounds", type=int, default=3)
    given = parser.parse_args(argv)
    manifest = str(given.manifest.resolve())
    local, remote = [], []
    for _ in range(given.rounds):
        local.append(_seconds(manifest))
        with _cluster() as (address, _):
            remote.append(_seconds(manifest, "--runner", "DaskRunner", "--dask_client_address", address))
    ratios = [on_dask / here for here, on_dask in zip(local, remote, strict=True)]
    ratio = f"{statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"
    seconds = [f"{statistics.median(times):.1f}" for times in (local, remote)]
    print_table(["Local, s", "Dask, s", "Ratio (range)"], [[*seconds, ratio]])


if __name__ == "__main__":
    main()
