"""What a piano transcription says about whether each window of the audio is a piano at all."""

import numpy as np

from formats.performance import Array, Notes
from model.quality.solo.partials import frame_times

FEATURE_COUNT = 10

_HARMONICS = 12 * np.log2(np.arange(1, 9))
_MATCH_SEMITONES = 0.35
# A long frame reaches this far ahead of its centre, and a note rings in the room this long after its end.
_AHEAD_S, _RINGING_S = 0.1, 0.25
_GUITAR_RANGE = (40, 83)
# Added to every window as if it held two typical notes, so that a window with few notes says little.
_PRIOR_NOTES = 2
# The model's own onset threshold. Lowering it adds doubtful notes, which must not lower the probability.
_LEAST_CONFIDENCE = 0.4
_WINDOWS_AT_ONCE = 256


def note_features(notes: Notes, starts_s: Array, ends_s: Array, hertz: Array, power: Array) -> Array:
    """Return [windows, `FEATURE_COUNT`] values of order 1, from the compact model's `notes`.

    The windows' times are on the notes' clock. `hertz` and `power` are those of their `Partials`.
    """
    notes = notes[notes.confidence >= _LEAST_CONFIDENCE]
    first, stop = np.searchsorted(notes.onset, [starts_s, ends_s])

    def mean(values: Array, typical: float) -> Array:
        totals = np.append(0, np.cumsum(values, dtype=np.float64))
        result: Array = (totals[stop] - totals[first] + _PRIOR_NOTES * typical) / (stop - first + _PRIOR_NOTES)
        return result

    times_s, unexplained = starts_s[:, None] + frame_times(hertz.shape[1]), np.empty(hertz.shape, bool)
    for index in range(0, len(starts_s), _WINDOWS_AT_ONCE):
        part = slice(index, index + _WINDOWS_AT_ONCE)
        near = notes.overlapping(starts_s[part].min() - 1, ends_s[part].max() + 1)
        unexplained[part] = ~_is_explained(near, times_s[part], hertz[part], power[part])
    shares = [(weight * unexplained).sum((1, 2)) / (weight.sum((1, 2)) + 1e-6) for weight in (power, np.sqrt(power))]
    velocity_steps = np.abs(np.diff(notes.velocity, prepend=notes.velocity[:1]))
    features = [
        np.log(stop - first + 1) - 3,
        np.log(mean(1 - notes.confidence, 0.15) + 0.02) * 2 + 3.5,
        mean(notes.confidence > 0.9, 0.5) * 4 - 2,
        np.log(mean(velocity_steps, 9) + 1) * 2 - 4.5,
        mean(notes.velocity, 64) / 12 - 5.3,
        mean(np.log(notes.offset - notes.onset + 0.03), -0.8) + 0.8,
        np.sqrt(mean(notes.pitch < _GUITAR_RANGE[0], 0)) * 4,
        np.sqrt(mean(notes.pitch > _GUITAR_RANGE[1], 0)) * 4,
        *(np.log(share + 0.01) + 3 for share in shares),
    ]
    return np.stack(features, axis=1).astype(np.float32)


def _is_explained(notes: Notes, times_s: Array, hertz: Array, power: Array) -> Array:
    """Whether each peak is one of the first eight partials of a note that sounds at its frame's time."""
    if not len(notes):
        return np.zeros(hertz.shape, bool)
    pitch = 69 + 12 * np.log2(hertz / 440)
    tuning = np.angle((np.sqrt(power) * (hertz < 1200) * np.exp(2j * np.pi * pitch)).sum((1, 2))) / (2 * np.pi)
    fundamentals = (pitch - tuning[:, None, None])[..., None] - _HARMONICS
    keys = np.rint(fundamentals)
    # Each key gets its own span of one time axis, so that a single search finds its latest note.
    span_s = max(notes.offset.max(), times_s.max()) + 1
    order = np.argsort(notes.pitch, kind="stable")
    onsets, offsets = ((notes.pitch * span_s + times)[order] for times in (notes.onset, notes.offset))
    moments = keys * span_s + times_s[..., None, None]
    latest = np.searchsorted(onsets, moments + _AHEAD_S) - 1
    sounds = (latest >= 0) & (offsets[latest] > moments - _RINGING_S)
    is_explained: Array = (sounds & (np.abs(fundamentals - keys) < _MATCH_SEMITONES)).any(-1)
    return is_explained
