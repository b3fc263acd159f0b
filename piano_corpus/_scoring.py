"""Score one transcription against its reference."""

import os
from typing import get_args

from formats.errors import UsageError
from formats.midi import read_midi
from formats.performance import Performance
from model.scoring.metrics import score_performance
from transforms.work.options import PedalExtension


def score(
    reference: Performance | str | os.PathLike[str],
    estimate: Performance | str | os.PathLike[str],
    *,
    pedal_extension: PedalExtension = "both",
) -> dict[str, float]:
    """Compute the metrics that `piano-corpus evaluate` gives for one piece.

    Args:
        reference: The true performance, or the path of its MIDI file.
        estimate: The transcription, likewise.
        pedal_extension: Whose notes are extended by their own pedal first: `both`, `reference` or `none`.

    Returns:
        Precision, recall and F1 as fractions from 0 to 1, under names such as `note_f1`, `note_offset_f1`,
        `note_offset_velocity_f1`, `frame_f1` and `pedal_f1`. Pedal scores are left out if the reference has no pedal.

    Raises:
        FileNotFoundError: A path does not exist.
        RecordingError: A file is not valid MIDI.
    """
    if pedal_extension not in get_args(PedalExtension):
        raise UsageError(f"pedal_extension must be both, reference or none, not {pedal_extension!r}.")
    reference, estimate = _as_performance(reference), _as_performance(estimate)
    if pedal_extension != "none":
        reference = reference.extended_by_pedal()
    if pedal_extension == "both":
        estimate = estimate.extended_by_pedal()
    return score_performance(reference, estimate)


def _as_performance(given: Performance | str | os.PathLike[str]) -> Performance:
    return given if isinstance(given, Performance) else read_midi(os.path.expanduser(given))
