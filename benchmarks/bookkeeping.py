"""What the launcher costs on a large finished corpus: with nothing to do, and with a hundred rows added."""

import uuid
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow.parquet as pq

from benchmarks.cloned_corpus import DUPLICATE_EVERY, clone_records, write_clone_manifest
from benchmarks.measuring import ROOT, example_audio, print_table, run_module
from formats.audio.writer import write_audio

_ADDED = 100


def transcribe(manifest: Path, corpus: Path) -> dict[str, Any]:
    """Run the command in a new process, and return its `wall_s` and `peak_mb`."""
    return run_module("pipelines.transcribe_corpus", "--manifest", manifest, "--output", corpus, "--model", "compact")


def bookkeeping(scratch: Path, counts: Sequence[int], only_prepares: bool) -> None:
    """Print the time and memory of a resume for each size in `counts`. Corpora already in `scratch` are reused."""
    rows = []
    for count in counts:
        corpus, manifest = scratch / str(count), scratch / f"{count}.csv"
        if not (corpus / "index").exists():
            transcribe(ROOT / "examples/audio/beethoven_fuer_elise.mp3", corpus)
            clone_records(corpus, range(count))
            first = transcribe(write_clone_manifest(manifest, count), corpus)
            print(
                f"{count:,} with no index: {first['wall_s']:.0f} s, {first['peak_mb']:,.0f} MB.",
                flush=True,
            )
        if only_prepares:
            continue
        idle = transcribe(write_clone_manifest(manifest, count), corpus)
        found = len(pq.read_table(corpus / "metadata.parquet", columns=["duplicate_of"]).drop_null())
        clips = [scratch / f"clips/{uuid.uuid4().hex}.wav" for _ in range(_ADDED)]
        sound, rng = example_audio(1)[-3200:], np.random.default_rng()
        for clip in clips:
            # Audio that the corpus already holds would not be transcribed.
            write_audio(clip, sound + rng.normal(0, 1e-4, len(sound)).astype(np.float32))
        added = transcribe(write_clone_manifest(manifest, count, *clips), corpus)
        figures = [f"{run[key]:,.0f}" for run in (idle, added) for key in ("wall_s", "peak_mb")]
        report_mb = (corpus / "report.html").stat().st_size / 1e6
        rows.append([f"{count:,}", *figures, f"{found:,} of {count // DUPLICATE_EVERY:,}", f"{report_mb:.1f}"])
    header = [
        "Recordings",
        "Nothing to do, s",
        "Peak MB",
        f"{_ADDED} clips added, s",
        "Peak MB",
        "Duplicates found",
        "Report MB",
    ]
    print_table(header, rows)
