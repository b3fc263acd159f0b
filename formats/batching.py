"""`itertools.batched`, which Python 3.11 lacks."""

import itertools
from collections.abc import Iterable, Iterator
from typing import TypeVar

_ITEM = TypeVar("_ITEM")


def batched(items: Iterable[_ITEM], size: int = 2048) -> Iterator[list[_ITEM]]:
    """Yield lists of `size` consecutive items. The last may be shorter."""
    iterator = iter(items)
    while batch := list(itertools.islice(iterator, size)):
        yield batch
