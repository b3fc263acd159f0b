"""The compact model on worsened copies of a dataset: what each fault costs, and how well `estimated_f1` follows."""

import argparse
import csv
import json
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import soxr

from benchmarks.measuring import print_table, run_module
from formats.audio.decoding import read_samples
from formats.audio.waveform import SAMPLE_RATE
from formats.audio.writer import write_audio
from formats.manifest.dataset import Piece, read_pieces
from formats.midi import midi_bytes, read_midi
from model.checkpoints.catalogue import ASSETS
from model.quality.calibration import Calibration
from model.training.rendering import acoustics, degradations

_FLAT = 2 ** (-30 / 1200)
_EVERYDAY = ("30 cents flat", "MP3 at 64 kbit/s", "30 dB quieter")


def write_copies(piece: Piece, folder: Path, rng: np.random.Generator) -> Iterator[tuple[str, Path, str]]:
    """(fault, audio, MIDI)."""
    audio = read_samples(piece.audio)
    peak = float(np.abs(audio).max())
    yield "none", Path(piece.audio), piece.midi
    write_audio(folder / "flat.flac", soxr.resample(audio, SAMPLE_RATE * _FLAT, SAMPLE_RATE))
    (folder / "flat.mid").write_bytes(midi_bytes(read_midi(piece.midi).retimed(1 / _FLAT)))
    yield _EVERYDAY[0], folder / "flat.flac", str(folder / "flat.mid")
    write_audio(folder / "lossy.mp3", soxr.resample(audio, SAMPLE_RATE, 44_100), rate=44_100, bit_rate=64_000)
    yield _EVERYDAY[1], folder / "lossy.mp3", piece.midi
    write_audio(folder / "quiet.wav", audio, peak * 10 ** (-30 / 20))
    yield _EVERYDAY[2], folder / "quiet.wav", piece.midi
    harsh = {
        "pink noise, 10 dB below": degradations.with_noise(audio, 10, 0.5, rng),
        "reverb, 8 dB above the direct sound": acoustics.in_room(audio, [], -8, rng),
        "only 300 to 2,000 Hz": degradations.band_limited(audio, 300, 2000),
        "clipped at the RMS level": degradations.clipped(audio, 1),
    }
    for index, (fault, worse) in enumerate(harsh.items()):
        write_audio(folder / f"{index}.flac", worse)
        yield fault, folder / f"{index}.flac", piece.midi


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dataset", help="a table in MAESTRO's columns")
    parser.add_argument("--output", type=Path, help="keep the copies and their scores in this folder")
    arguments, rng = parser.parse_args(), np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as scratch:
        folder = (arguments.output or Path(scratch)).resolve()
        if not (folder / "copies.csv").exists():
            pieces = read_pieces(arguments.dataset, "test")
            rows = [row for index, piece in enumerate(pieces) for row in write_copies(piece, folder / str(index), rng)]
            with (folder / "copies.csv").open("w", newline="") as file:
                csv.writer(file).writerows([("fault", "audio_filename", "midi_filename"), *rows])
        run_module(
            "pipelines.evaluate_maestro",
            "--dataset",
            folder / "copies.csv",
            "--model",
            "compact",
            "--output",
            folder / "scores",
        )
        scores = pd.read_parquet(folder / "scores/scores.parquet")

    calibration = Calibration(**json.loads((ASSETS / "compact.calibration.json").read_text()))
    scores["estimated"] = [calibration.estimate(row) for row in scores.replace(np.nan, None).to_dict("records")]
    means = 100 * scores.groupby("fault", sort=False)[["note_f1", "estimated"]].mean()
    clean = means.note_f1["none"]
    table = [
        [str(fault), f"{row.note_f1:.1f}", f"{row.note_f1 - clean:+.1f}", f"{row.estimated:.1f}"]
        for fault, row in means.iterrows()
    ]
    print_table(["Fault", "Note F1", "Change", "Mean estimated F1"], table)
    subsets = {
        "Originals and the four harsh faults": scores[~scores.fault.isin(_EVERYDAY)],
        "Originals alone": scores[scores.fault == "none"],
    }
    table = [
        [
            title,
            str(len(part)),
            f"{part.estimated.corr(part.note_f1, 'spearman'):.2f}",
            f"{100 * (part.estimated - part.note_f1).abs().mean():.1f}",
        ]
        for title, part in subsets.items()
    ]
    print_table(["Estimated against true F1", "Recordings", "Rank correlation", "Mean absolute error, points"], table)


if __name__ == "__main__":
    main()
