"""Predict a transcription's note F1 from its confidence, with no ground truth."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from formats.errors import UsageError
from formats.performance import Array

FEWEST_PIECES = 10
_FEATURES = ("confidence_mean", "low_confidence_share", "near_miss_share")
_RIDGE = 0.02


def _features(row: Mapping[str, Any]) -> list[float]:
    """The logarithms make the features nearly linear in the log-odds of F1."""
    doubts = (1 - row["confidence_mean"], row["low_confidence_share"], row["near_miss_share"])
    return [1.0, *np.log(np.array(doubts) + 0.01), *doubts]


@dataclass(frozen=True)
class Calibration:
    stamp: str
    """Of the weights and decoding settings that it holds for."""
    coefficients: list[float]
    pieces: int
    mean_error: float
    """On the pieces that it was fitted to."""

    def estimate(self, row: Mapping[str, Any]) -> float | None:
        if row.get(_FEATURES[0]) is None:
            return 0.0 if row["note_count"] == 0 else None
        return float(_predict(np.array(self.coefficients), np.array(_features(row))))

    @classmethod
    def fit(cls, rows: Sequence[Mapping[str, Any]], stamp: str) -> Calibration:
        """`rows` hold the confidence statistics and the true `note_f1`."""
        from scipy.optimize import least_squares

        usable = [row for row in rows if all(row.get(name) is not None for name in (*_FEATURES, "note_f1"))]
        if len(usable) < FEWEST_PIECES:
            raise UsageError(
                f"Calibration needs {FEWEST_PIECES} scored pieces with note confidences, "
                f"and this run has {len(usable)}. "
                "Ready-made estimates and Transkun give none."
            )
        features, truth = np.array([_features(row) for row in usable]), np.array([row["note_f1"] for row in usable])

        def residuals(coefficients: Array) -> Array:
            return np.append(_predict(coefficients, features) - truth, _RIDGE * coefficients[1:])

        fitted = least_squares(residuals, np.zeros(features.shape[1]), loss="soft_l1", f_scale=0.03).x
        return cls(stamp, fitted.tolist(), len(usable), float(np.abs(_predict(fitted, features) - truth).mean()))

    def to_bytes(self) -> bytes:
        return json.dumps(vars(self), indent=2).encode() + b"\n"

    @classmethod
    def from_bytes(cls, data: bytes, location: str) -> Calibration:
        try:
            calibration = cls(**json.loads(data))
            calibration.estimate(dict.fromkeys(_FEATURES, 0.5))
        except (ValueError, TypeError) as error:
            raise UsageError(f"{location} is not a file written by `piano-corpus calibrate`.") from error
        return calibration


def _predict(coefficients: Array, features: Array) -> Array:
    f1: Array = 0.5 + 0.5 * np.tanh(features @ coefficients / 2)
    return f1
