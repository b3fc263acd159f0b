"""Frame-wise training targets."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from formats.performance import KEY_COUNT, LOWEST_PITCH, Array, Notes, Pedals, Performance
from model.decoding.notes import VELOCITY_SCALE
from model.training.config import TargetSettings

_SPANS = TypeVar("_SPANS", Notes, Pedals)


def make_targets(performance: Performance, frames: int, frame_rate: int, settings: TargetSettings) -> dict[str, Array]:
    """Return the onset, offset, frame and velocity rolls, from 0 to 1, at `frame_rate` frames per second.

    Note rolls have shape (frames, 88), and the `pedal_` rolls (frames, 1). `velocity_mask` marks the cells that count
    in the velocity loss.
    """
    # Transposing by 0 drops the notes outside the 88 keys.
    in_frames = performance.transposed(0).retimed(frame_rate)
    notes, pedals = in_frames.notes, in_frames.pedals
    keys = notes.pitch - LOWEST_PITCH
    targets = {}
    for prefix, spans, columns, width in (
        ("", notes, keys, KEY_COUNT),
        ("pedal_", pedals, np.zeros(len(pedals), int), 1),
    ):
        targets[f"{prefix}onset"] = _event_roll(spans.onset, columns, (frames, width), settings)
        targets[f"{prefix}offset"] = _event_roll(spans.offset, columns, (frames, width), settings)
        targets[f"{prefix}frame"] = _span_roll(spans.onset, spans.offset, columns, (frames, width))

    near = np.rint(notes.onset)[:, None] + np.arange(-settings.velocity_reach, settings.velocity_reach + 1)
    targets["velocity"] = _scatter_max(near, keys, notes.velocity[:, None] / VELOCITY_SCALE, (frames, KEY_COUNT))
    targets["velocity_mask"] = (targets["velocity"] > 0).astype(np.float32)
    return targets


def misaligned(performance: Performance, largest_s: float, rng: np.random.Generator) -> Performance:
    """Shift each onset and offset at random by up to `largest_s` seconds: the paper's noisy-label experiment."""

    def moved(spans: _SPANS) -> _SPANS:
        onset, offset = spans.intervals().T + rng.uniform(-largest_s, largest_s, (2, len(spans)))
        return replace(spans, onset=onset, offset=np.maximum(offset, onset))

    return Performance(moved(performance.notes), moved(performance.pedals))


def _event_roll(times: Array, columns: Array, shape: tuple[int, int], settings: TargetSettings) -> Array:
    nearest = np.rint(times)[:, None]
    if settings.style == "binary":
        return _scatter_max(nearest, columns, np.ones_like(nearest), shape)
    near = nearest + np.arange(-settings.sharpness, settings.sharpness + 1)
    return _scatter_max(near, columns, 1 - np.abs(near - times[:, None]) / settings.sharpness, shape)


def _scatter_max(frames: Array, columns: Array, values: Array, shape: tuple[int, int]) -> Array:
    """Where events overlap, the larger value (the nearer event) wins."""
    frames, columns, values = np.broadcast_arrays(frames.astype(int), columns[:, None], values)
    inside = (frames >= 0) & (frames < shape[0])
    roll = np.zeros(shape, np.float32)
    np.maximum.at(roll, (frames[inside], columns[inside]), values[inside])
    return roll


def _span_roll(onsets: Array, offsets: Array, columns: Array, shape: tuple[int, int]) -> Array:
    changes = np.zeros((shape[0] + 1, shape[1]), np.int32)
    np.add.at(changes, (np.clip(np.rint(onsets), 0, shape[0]).astype(int), columns), 1)
    np.add.at(changes, (np.clip(np.rint(offsets) + 1, 0, shape[0]).astype(int), columns), -1)
    return (changes.cumsum(axis=0)[:-1] > 0).astype(np.float32)
