"""The two kinds of expected failure: of a whole run, and of one recording."""

import difflib
from collections.abc import Iterable


class UsageError(Exception):
    """A run cannot start or go on. The message names the cause and the way forward."""


class ModelFault(UsageError):
    """The device or the model is broken, so no recording is to blame."""


class RecordingError(Exception):
    """One recording cannot be used. `reason` is a short code for the metadata."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(reason, detail)
        self.reason = reason
        self.detail = detail

    def __str__(self) -> str:
        return self.detail


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return " Did you mean ...?" with the closest word in `known`, or an empty string if none is close."""
    nearest = difflib.get_close_matches(word, list(known), n=1)
    return f" Did you mean {nearest[0]}?" if nearest else ""
