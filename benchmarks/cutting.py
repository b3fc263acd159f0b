"""Assemble recitals whose pieces are known, cut them, and compare."""

import argparse
import csv
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.measuring import print_table, run_module
from formats.audio.decoding import read_samples
from formats.audio.media_files import media_files
from formats.audio.waveform import SAMPLE_RATE
from formats.audio.writer import write_audio
from formats.manifest.dataset import Piece, read_pieces
from formats.midi import read_midi
from formats.performance import Array
from model.training.rendering import acoustics, noises

_PIECES_EACH = 5
_TOLERANCE_S = 2
_FRAME, _AUDIBLE_DB = 1600, -40


def assemble(
    pieces: list[Piece], others: list[Array], rng: np.random.Generator
) -> tuple[Array, list[tuple[float, float, float]]]:
    """Join `pieces` into a recital, with applause, silence or one of `others` between them.

    Returns 16 kHz audio, and each piece's first onset, last audible sound and last MIDI offset, in seconds.
    """

    def silence(least_s: float, most_s: float) -> Array:
        return np.zeros(round(rng.uniform(least_s, most_s) * SAMPLE_RATE), np.float32)

    def interlude() -> list[Array]:
        other = np.resize(others[int(rng.integers(len(others)))], round(rng.uniform(6, 15) * SAMPLE_RATE))
        clapping, other = noises.applause(len(silence(5, 12)), rng), other / acoustics.rms(other)
        choices = [clapping], [other], [clapping, silence(0, 2), other], [silence(6, 10)]
        return [silence(0, 1.5), *choices[rng.integers(len(choices))], silence(0, 3)]

    parts, truth = interlude(), []
    for piece in pieces:
        audio, notes = read_samples(piece.audio), read_midi(piece.midi).extended_by_pedal().notes
        start_s = sum(map(len, parts)) / SAMPLE_RATE
        frames = audio[: len(audio) // _FRAME * _FRAME].reshape(-1, _FRAME)
        audible = np.flatnonzero(frames.std(1) > acoustics.rms(audio) * acoustics.decibels(_AUDIBLE_DB))
        ends_s = (audible[-1] + 1) * _FRAME / SAMPLE_RATE, min(notes.offset.max(), len(audio) / SAMPLE_RATE)
        truth.append((start_s + notes.onset.min(), start_s + ends_s[0], start_s + ends_s[1]))
        parts += [audio / acoustics.rms(audio) * acoustics.decibels(rng.uniform(-5, 5)), *interlude()]
    recital = np.concatenate(parts)
    return recital + acoustics.coloured_noise(len(recital), 0.7, rng) * acoustics.decibels(rng.uniform(-60, -40)), truth


def main() -> None:
    """Run `cut` on the recitals, and print its accuracy and speed."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dataset", help="piano with MIDI, in MAESTRO's columns")
    parser.add_argument("others", type=Path, help="a folder of speech and other music")
    parser.add_argument("--rounds", type=int, default=3, help="how often each piece is used")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    rng, pieces = np.random.default_rng(arguments.seed), read_pieces(arguments.dataset, "all")
    others = [read_samples(arguments.others / name) for name in media_files(str(arguments.others))]
    order, truth, seconds = (
        [pieces[index] for _ in range(arguments.rounds) for index in rng.permutation(len(pieces))],
        {},
        0.0,
    )
    with tempfile.TemporaryDirectory() as scratch:
        for first in range(0, len(order), _PIECES_EACH):
            audio, truth[str(first)] = assemble(order[first : first + _PIECES_EACH], others, rng)
            write_audio(Path(scratch, f"audio/{first}.flac"), audio)
            seconds += len(audio) / SAMPLE_RATE
        output = Path(scratch, "pieces.csv")
        run = run_module(
            "pipelines.cut_recordings", "--manifest", f"{scratch}/audio", "--output", output, "--shortest_s", 10
        )
        rows = list(csv.DictReader(output.read_text("utf-8-sig").splitlines()))
    near, near_notes, split, false = 0, 0, 0, 0
    for name, spans in truth.items():
        found = np.array([(row["start"], row["end"]) for row in rows if row["parent_id"] == name], float).reshape(-1, 2)
        wanted, by_notes = (np.array(spans)[:, None, columns] for columns in ([0, 1], [0, 2]))
        near_notes += int((np.abs(found - by_notes) <= _TOLERANCE_S).any(1).sum())
        near += int((np.abs(found - wanted) <= _TOLERANCE_S).any(1).sum())
        overlaps = np.minimum(found[:, 1], wanted[..., 1]) - np.maximum(found[:, 0], wanted[..., 0]) > _TOLERANCE_S
        split, false = split + int((overlaps.sum(1) > 1).sum()), false + int((~overlaps.any(0)).sum())
    figures = [
        str(len(order)),
        *(f"{count / 2 / len(order):.1%}" for count in (near, near_notes)),
        str(split),
        str(false),
        f"{seconds / run['wall_s']:.0f}",
    ]
    print_table(
        [
            "Pieces",
            "Boundaries within 2 s",
            "Taking the MIDI's end",
            "Split",
            "Rows with no piano",
            "Audio s per s, whole command",
        ],
        [figures],
    )


if __name__ == "__main__":
    main()
