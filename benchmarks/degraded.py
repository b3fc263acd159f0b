"""Score a model on degraded copies of a dataset: what each fault costs, and how well `estimated_f1` follows."""

import argparse
import csv
import itertools
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import soxr

import model
from benchmarks.measuring import print_table, run_module
from formats.audio.decoding import decode_array, decode_audio
from formats.audio.excerpt import Excerpt
from formats.audio.waveform import SAMPLE_RATE
from formats.audio.writer import write_audio
from formats.manifest.dataset import Piece, read_pieces
from formats.midi import midi_bytes, read_midi
from formats.performance import Array, Performance
from model.core.assets import ASSETS
from model.inference.tuning import tuning_cents
from model.quality.calibration import Calibration
from model.training.recordings import read_score
from model.training.rendering import acoustics, degradations, noises
from model.training.rendering.pianos import read_banks
from model.training.rendering.renderer import Piano

_HARSH = (
    "pink noise, 10 dB below",
    "reverb, 8 dB above the direct sound",
    "only 300 to 2,000 Hz",
    "clipped at the RMS level",
)
_SOFTER_STEPS = 20


def copies(audio: Array, played: Performance, rng: np.random.Generator) -> Iterator[tuple[str, Array, Performance]]:
    """Yield (fault, 16 kHz audio, reference notes): the original, then the harsh faults, then the rest."""
    worse = (
        degradations.with_noise(audio, 10, 0.5, rng),
        acoustics.in_room(audio, [], -8, rng),
        degradations.band_limited(audio, 300, 2000),
        degradations.clipped(audio, 1),
    )
    yield from zip(("none", *_HARSH), (audio, *worse), itertools.repeat(played))
    yield "MP3 at 64 kbit/s", audio, played
    yield "30 dB quieter", audio, played
    # A piano that is sharp already ends up beyond 50 cents when it is sped up by 45.
    own_cents = tuning_cents(decode_array(audio, SAMPLE_RATE, SAMPLE_RATE)) or 0
    detunings = {"slowed by 45 cents": -45, "sped up by 45 cents": 45, "brought to 45 cents sharp": 45 - own_cents}
    for fault, cents in detunings.items():
        speed = 2 ** (cents / 1200)
        yield (
            fault,
            soxr.resample(audio, SAMPLE_RATE * speed, SAMPLE_RATE),
            played.retimed(1 / speed),
        )
    # An odd length, so that the piece meets the segments' edges elsewhere.
    silence = np.zeros(round(61.37 * SAMPLE_RATE), np.float32)
    applause = noises.applause(round(20.37 * SAMPLE_RATE), rng) * 3 * acoustics.rms(audio)
    for fault, around in (
        ("a minute of silence at each end", silence),
        ("20 s of applause at each end, 10 dB above", applause),
    ):
        yield fault, np.concatenate([around, audio, around]), played.retimed(shift=len(around) / SAMPLE_RATE)


def write_copies(
    piece: Piece, folder: Path, seconds: float, rng: np.random.Generator
) -> Iterator[tuple[str, Path, Path]]:
    """Write each degraded copy of a piece's first `seconds` into `folder`, and yield (fault, audio path, MIDI path)."""
    audio = decode_audio(piece.audio, Excerpt(0, seconds)).waveform.read()
    played = read_midi(piece.midi).extended_by_pedal().within(0, len(audio) / SAMPLE_RATE)
    for index, (fault, worse, notes) in enumerate(copies(audio, played, rng)):
        path = folder / f"{index}.{'mp3' if 'MP3' in fault else 'wav'}"
        if path.suffix == ".mp3":
            write_audio(path, soxr.resample(worse, SAMPLE_RATE, 44_100), rate=44_100, bit_rate=64_000)
        else:
            write_audio(path, worse, 0.7 * (10 ** (-30 / 20) if "quieter" in fault else 1))
        path.with_suffix(".mid").write_bytes(midi_bytes(notes))
        yield fault, path, path.with_suffix(".mid")


def heard_softer(name: str, pieces: Sequence[Piece], pianos: Path) -> float:
    """By how many steps the model's velocities fall when the same notes are played softer, at the same level."""
    transcriber, banks, drops = model.load(name), read_banks(pianos), []
    for index, piece in enumerate(pieces):
        score, means = read_score(piece.midi), []
        for steps in (0, -_SOFTER_STEPS):
            rng = np.random.default_rng(index)
            audio = Piano(banks[index % len(banks)].voice(rng), rng).render(score.played_harder(steps).performance, 20)
            means.append(transcriber.transcribe(audio / acoustics.rms(audio) / 20).notes.velocity.mean())
        drops.append(means[0] - means[1])
    return float(np.mean(drops))


def main() -> None:
    """Write the copies, evaluate the model on them, and print the tables."""
    parser = argparse.ArgumentParser(description=__doc__, epilog="Any other flag goes to `evaluate`.")
    parser.add_argument("dataset", help="a table in MAESTRO's columns")
    parser.add_argument("--model", default="compact")
    parser.add_argument("--seconds", type=float, default=29.5, help="only this much of the start of each piece is used")
    parser.add_argument("--harsh_only", action="store_true", help="only the faults that estimated_f1 is judged on")
    parser.add_argument("--pianos", type=Path, help="sample banks, on which to play the pieces softer")
    parser.add_argument("--output", type=Path, help="keep the copies and their scores in this folder")
    arguments, flags = parser.parse_known_args()
    pieces = read_pieces(arguments.dataset, "test")
    with tempfile.TemporaryDirectory() as scratch:
        folder, count = (arguments.output or Path(scratch)).resolve(), 1 + len(_HARSH) if arguments.harsh_only else None
        if not (folder / "copies.csv").exists():
            each = (
                write_copies(piece, folder / str(index), arguments.seconds, np.random.default_rng(index))
                for index, piece in enumerate(pieces)
            )
            rows = [
                (*row, piece.columns.get("set", ""))
                for piece, own in zip(pieces, each, strict=True)
                for row in itertools.islice(own, count)
            ]
            with (folder / "copies.csv").open("w", newline="") as file:
                csv.writer(file).writerows([("fault", "audio_filename", "midi_filename", "set"), *rows])
        places = ("--dataset", folder / "copies.csv", "--output", folder / "scores")
        run_module("pipelines.evaluate_maestro", *places, "--model", arguments.model, *flags)
        print_scores(pd.read_parquet(folder / "scores/scores.parquet"), ASSETS / f"{arguments.model}.calibration.json")
    if arguments.pianos:
        drop = heard_softer(arguments.model, pieces, arguments.pianos)
        print(f"Rendered {_SOFTER_STEPS} steps softer and at the same level, the notes come out {drop:.1f} softer.")


def print_scores(scores: pd.DataFrame, calibration_file: Path) -> None:
    """Print each fault's note F1 and, if the calibration file exists, how well it predicts that F1."""
    faults = scores.groupby("fault", sort=False)
    clean, table = faults.get_group("none"), []
    for fault, own in faults:
        f1, moved = (
            100 * own.note_f1.mean(),
            np.nanmean(np.abs(own.velocity_bias.to_numpy() - clean.velocity_bias.to_numpy())),
        )
        table.append([str(fault), f"{f1:.1f}", f"{f1 - 100 * clean.note_f1.mean():+.1f}", f"{moved:.1f}"])
    print_table(["Fault", "Note F1", "Change", "Mean velocity moves by"], table)
    if not calibration_file.is_file():
        return
    calibration = Calibration.from_bytes(calibration_file.read_bytes(), str(calibration_file))
    scores["estimated"] = [calibration.estimate(row) for row in scores.replace(np.nan, None).to_dict("records")]
    harsh = scores[scores.fault.isin(["none", *_HARSH])]
    subsets = {"Originals and the four harsh faults": harsh, "Originals alone": scores[scores.fault == "none"]}
    if "set" in harsh and harsh["set"].nunique() > 1:
        subsets |= {f"The set {name}, with those faults": part for name, part in harsh.groupby("set", sort=False)}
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
