"""The part of a recording to take."""

import math
from typing import NamedTuple


class Excerpt(NamedTuple):
    """A span of a recording, in seconds from its start."""

    start_s: float = 0.0
    end_s: float = math.inf

    @property
    def label(self) -> str:
        """A suffix for names, such as `_10-70`. It is empty for the whole recording."""
        end = f"{self.end_s:.10g}" if math.isfinite(self.end_s) else "end"
        return "" if self == WHOLE else f"_{self.start_s:.10g}-{end}"


WHOLE = Excerpt()
