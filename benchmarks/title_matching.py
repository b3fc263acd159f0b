"""Compare GiantMIDI's rule for accepting a search result with ours, on its authors' `meta_correct` labels."""

import argparse
from pathlib import Path

import numpy as np

from benchmarks.measuring import print_table
from formats.table.reading import Table
from pipelines.finding.matching import ACCEPTED_FROM, judge, similarity
from pipelines.finding.works import each_work, read_works


def main() -> None:
    """Run the benchmark, and print its results as a Markdown table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", type=Path, help="a GiantMIDI manifest with a meta_correct column")
    table = read_works(parser.parse_args().table.read_bytes(), None)
    # The even rows were looked at while our rule was written.
    table = Table(table.data.take(list(range(1, len(table.lines), 2))), table.lines[1::2])
    works, titles = [work for work, _ in each_work(table)], table.text("youtube_title")
    is_right, lengths = np.array(table.text("meta_correct")) == "1", map(float, table.text("audio_duration"))
    shares = np.array(list(map(similarity, works, titles)))
    rules = {
        "`similarity` above 0.6": shares > 0.6,
        "And the surname in the title": (shares > 0.6)
        & [work.surname in title for work, title in zip(works, titles, strict=True)],
        f"`work_match` from {ACCEPTED_FROM}": np.array(
            [match.score >= ACCEPTED_FROM for match in map(judge, works, titles, lengths)]
        ),
    }
    rows = [
        [
            name,
            str(taken.sum()),
            *(f"{100 * share.mean():.1f}" for share in (is_right[taken], taken[is_right], taken == is_right)),
        ]
        for name, taken in rules.items()
    ]
    print_table(
        [f"Rule, on {len(works)} rows of which {is_right.sum()} are right", "Taken", "Precision", "Recall", "Accuracy"],
        rows,
    )
    is_same = np.isclose(shares, np.array(table.text("similarity"), float))
    print(f"`similarity` equals the table's own in {is_same.mean():.1%} of those rows.")


if __name__ == "__main__":
    main()
