"""A stable train, validation and test split that keeps related recordings together."""

from collections import defaultdict
from collections.abc import Sequence

from formats.digests import text_digest
from model.quality.duplicates import connected_groups

_BOUNDS = (("train", 0.8), ("validation", 0.9), ("test", 1.0))


def assign_splits(labels: Sequence[Sequence[str]], given: Sequence[str]) -> list[str]:
    """Rows that share a label share a split, which a hash of the labels picks. A given split always stands.

    A row's first label is the one that is hashed, so adding rows moves a piece only by linking it to others.
    """
    first_with: dict[str, int] = {}
    links = [(row, first_with.setdefault(label, row)) for row, own in enumerate(labels) for label in own]
    members = defaultdict(list)
    for row, group in enumerate(connected_groups(len(labels), links)):
        members[group].append(row)
    splits = list(given)
    for rows in members.values():
        inherited = min((given[row] for row in rows if given[row]), default=None)
        drawn = drawn_split(min(labels[row][0] for row in rows))
        for row in rows:
            splits[row] = given[row] or inherited or drawn
    return splits


def drawn_split(label: str) -> str:
    draw = int(text_digest(label)[:8], 16) / 16**8
    return next(name for name, bound in _BOUNDS if draw < bound)
