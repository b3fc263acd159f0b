"""Train the adversarial and Liang baselines at small scale, each beside a control, and score them."""

import argparse
import json
from pathlib import Path
from typing import Any

import numpy as np

import model
from benchmarks.measuring import ROOT, print_table, run_module
from formats.manifest.dataset import read_pieces
from formats.midi import read_midi
from model.scoring.metrics import pedal_scores

_NOTE_SCORES = ("frame_f1", "note_f1", "note_offset_f1", "note_offset_velocity_f1")
_PEDAL_SCORES = ("pedal_frame_precision", "pedal_frame_recall", "pedal_frame_f1", "pedal_f1", "pedal_200ms_f1")


def trained(name: str) -> tuple[Path, str]:
    """Train an experiment unless that is done. Returns its folder, and the CPU minutes that it took."""
    run, note = ROOT / "runs" / f"{name}_small", ROOT / "runs" / f"{name}_small" / "cpu_s.json"
    if not note.exists():
        config = ROOT / f"configs/training/experiments/{name}.yaml"
        note.write_text(json.dumps(run_module("pipelines.train_model", "--config", config, "--output", run)["cpu_s"]))
    return run, f"{json.loads(note.read_text()) / 60:.1f}"


def note_rows(dataset: str) -> list[list[str]]:
    """Return the table rows of note scores, in percent, with and without the discriminator."""
    rows = []
    for name in ("onsets_and_frames", "adversarial"):
        run, minutes = trained(name)
        run_module(
            "pipelines.evaluate_maestro",
            "--dataset",
            dataset,
            "--model",
            run,
            "--output",
            run / "scores",
            "--second_opinion",
            "false",
            "--onset_threshold",
            0.3,
        )
        overall = json.loads((run / "scores/summary.json").read_text())["overall"]
        rows.append([name, minutes, *(f"{100 * overall[score]:.1f}" for score in _NOTE_SCORES)])
    return rows


def pedal_rows(dataset: str) -> list[list[str]]:
    """Return the rows of pedal scores. Liang's are also scored at 0.5, since short training seldom reaches 0.98."""
    pieces = [
        (piece.audio, pedals) for piece in read_pieces(dataset, "test") if len(pedals := read_midi(piece.midi).pedals)
    ]
    even: dict[str, Any] = {"pedal_onset_threshold": 0.5, "pedal_frame_threshold": 0.5}
    rows = []
    for name, title, decoding in (
        ("pedal_regression", "", {}),
        ("pedal_liang", ", thresholds 0.98", {}),
        ("pedal_liang", ", thresholds 0.5", even),
    ):
        run, minutes = trained(name)
        transcriber = model.load(run, decoding=decoding)
        scores = [pedal_scores(pedals, transcriber.transcribe(audio).pedals) for audio, pedals in pieces]
        rows.append(
            [
                name + title,
                minutes,
                *(f"{100 * np.mean([own[score] for own in scores]):.1f}" for score in _PEDAL_SCORES),
            ]
        )
    return rows


def main() -> None:
    """Run the benchmark, and print its results as a Markdown table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dataset", help="the table to score on")
    dataset = str(Path(parser.parse_args().dataset).absolute())
    print_table(["", "CPU minutes", "Frame", "Note", "With offset", "And velocity"], note_rows(dataset))
    print_table(
        ["", "CPU minutes", "Frame precision", "Recall", "F1", "Press, 50 ms", "Press, 200 ms"], pedal_rows(dataset)
    )


if __name__ == "__main__":
    main()
