"""Duplicate detection among MAESTRO's performances, each beside a copy that is trimmed and imperfectly transcribed."""

import argparse
import math
from collections import Counter
from dataclasses import replace

import numpy as np

from benchmarks.measuring import print_table
from formats.manifest.dataset import read_pieces
from formats.midi import read_midi
from model.quality.duplicates import Recording, find_duplicates, landmarks


def main() -> None:
    """Print how many copies are found, and how many other recordings are taken for duplicates."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dataset", help="a MAESTRO folder; its MIDI is enough")
    pieces, rng = read_pieces(parser.parse_args().dataset, "test"), np.random.default_rng(0)
    recordings = []
    for piece in pieces:
        played = read_midi(piece.midi)
        start_s, end_s = rng.uniform(1, 10), played.end - rng.uniform(1, 10)
        notes = played.notes.overlapping(start_s, end_s)
        notes = notes[rng.random(len(notes)) > 0.1]
        copy = replace(notes, onset=notes.onset - start_s + rng.normal(0, 0.003, len(notes)))
        recordings += [
            Recording(piece.name, played.end, landmarks(played.notes)),
            Recording(f"copy of {piece.name}", end_s - start_s, landmarks(copy)),
        ]
    found = find_duplicates(recordings)
    right = sum(name == f"copy of {original}" for name, original in found.items())
    works = Counter((piece.columns["canonical_composer"], piece.columns["canonical_title"]) for piece in pieces)
    counts = (len(pieces), sum(math.comb(count, 2) for count in works.values()), right, len(found) - right)
    print_table(["Performances", "Pairs with one title", "Copies found", "False duplicates"], [list(map(str, counts))])


if __name__ == "__main__":
    main()
