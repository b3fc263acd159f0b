"""Score key releases inferred from true pedal-extended notes against the true releases."""

import argparse

import numpy as np

from benchmarks.measuring import print_table
from formats.manifest.dataset import read_pieces
from formats.midi import read_midi
from model.releases.inference import with_key_releases
from model.scoring.metrics import note_scores


def main() -> None:
    """Run the benchmark, and print its results as a Markdown table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dataset", help="a table in MAESTRO's columns; only the MIDI of its test split is read")
    scores = []
    for piece in read_pieces(parser.parse_args().dataset, "test"):
        played = read_midi(piece.midi)
        sounding = played.extended_by_pedal()
        scores.append(
            [
                note_scores(played.notes, each.notes)["note_offset_f1"]
                for each in (sounding, with_key_releases(sounding))
            ]
        )
    print_table(
        ["Pieces", "Sounding ends", "Inferred releases"],
        [[str(len(scores)), *(f"{100 * f1:.1f}" for f1 in np.mean(scores, 0))]],
    )


if __name__ == "__main__":
    main()
