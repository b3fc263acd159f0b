"""Score MAESTRO's test MIDI against perturbed copies: the pipeline's memory, and our matching against mir_eval's."""

import argparse
import tempfile
import time
from pathlib import Path

import mir_eval
import numpy as np

from benchmarks.measuring import print_table, run_module
from formats.atomic import write_atomically
from formats.manifest.dataset import read_pieces
from formats.midi import midi_bytes, read_midi
from formats.performance import Notes, Performance
from model.scoring.metrics import note_scores

_NAMES = ("note_f1", "note_offset_f1", "note_offset_velocity_f1")


def perturbed(played: Performance, rng: np.random.Generator) -> Performance:
    """Return a copy with 4% of the notes dropped, 2% an octave up, and noise in times and velocities."""
    notes = played.notes[rng.random(len(played.notes)) > 0.04]
    onset = np.maximum(0, notes.onset + rng.normal(0, 0.02, len(notes)))
    offset = np.maximum(onset + 0.01, notes.offset + rng.normal(0, 0.05, len(notes)))
    pitch = notes.pitch + 12 * (rng.random(len(notes)) < 0.02)
    return Performance(Notes.of(onset, offset, pitch, notes.velocity + rng.integers(-9, 10, len(notes))), played.pedals)


def mir_eval_scores(reference: Notes, estimate: Notes) -> list[float]:
    """Return mir_eval's note F1: on onsets, with offsets, and with offsets and velocities."""
    wanted, found = (
        (notes.intervals(), mir_eval.util.midi_to_hz(notes.pitch), notes.velocity) for notes in (reference, estimate)
    )
    match = mir_eval.transcription.precision_recall_f1_overlap
    with_velocity = mir_eval.transcription_velocity.precision_recall_f1_overlap(*wanted, *found)
    return [match(*wanted[:2], *found[:2], offset_ratio=None)[2], match(*wanted[:2], *found[:2])[2], with_velocity[2]]


def main() -> None:
    """Run the benchmark, and print its results as a Markdown table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dataset", type=Path, help="a MAESTRO folder; its MIDI is enough")
    parser.add_argument("--every", type=int, default=10, help="mir_eval, which is slow, gets every nth piece")
    arguments = parser.parse_args()
    pieces, rng = read_pieces(str(arguments.dataset), "test"), np.random.default_rng(0)
    ours_s, theirs_s, difference = 0.0, 0.0, 0.0
    with tempfile.TemporaryDirectory() as folder:
        for index, piece in enumerate(pieces):
            reference = read_midi(piece.midi)
            data = midi_bytes(perturbed(reference, rng))
            write_atomically(Path(folder, piece.name), data)
            if index % arguments.every == 0:
                pair = reference.extended_by_pedal().notes, read_midi(data).extended_by_pedal().notes
                started, ours = time.perf_counter(), note_scores(*pair)
                between, theirs = time.perf_counter(), mir_eval_scores(*pair)
                ours_s, theirs_s = ours_s + between - started, theirs_s + time.perf_counter() - between
                difference = max(
                    difference, *(abs(ours[name] - score) for name, score in zip(_NAMES, theirs, strict=True))
                )
        flags = ("--dataset", arguments.dataset.resolve(), "--estimates", folder, "--output", Path(folder, "scores"))
        run = run_module("pipelines.evaluate_maestro", *flags)
    rows = [
        [f"Evaluating {len(pieces)} pieces", f"{run['wall_s']:.0f} s, {run['peak_mb']:,.0f} MB at the peak"],
        [
            f"Matching {len(pieces[:: arguments.every])} pieces",
            f"{ours_s:.2f} s against mir_eval's {theirs_s:.0f} s: {theirs_s / ours_s:,.0f}x",
        ],
        ["Largest difference in F1", f"{difference:.0e}"],
    ]
    print_table(["", "Result"], rows)


if __name__ == "__main__":
    main()
