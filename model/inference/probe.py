"""A short test signal, which distinguishes a broken model or device from a bad recording."""

from collections.abc import Mapping

import numpy as np

from formats.audio.waveform import Waveform
from formats.performance import Array

_PITCHES = (48, 60, 64, 67, 72, 55, 62, 71, 74, 79)
_SECONDS = 4
# Half precision and TF32 stay within a few percent. A fault is off by about as much as the output itself.
_ALLOWED_SHARE, _ALLOWED_FLOOR = 0.2, 0.002


def probe_sound(rate: int) -> Waveform:
    """Return 4 s at `rate` Hz: two arpeggios of decaying partials."""
    audio = np.random.default_rng(0).normal(0, 1e-4, _SECONDS * rate)
    time, orders = np.arange(rate) / rate, np.arange(1, 7)[:, None]
    for index, pitch in enumerate(_PITCHES):
        partials = np.sin(2 * np.pi * 440 * 2 ** ((pitch - 69) / 12) * orders * time) * np.exp(-time * (3 + orders))
        audio[(index + 1) * rate // 4 :][:rate] += 0.05 * (partials / orders).sum(0)
    return Waveform(audio, rate)


def misfit(found: Mapping[str, Array], wanted: Mapping[str, Array]) -> str | None:
    """Describe how the outputs `found` differ from `wanted`, or return None if rounding explains it."""
    for name, values in wanted.items():
        if values.dtype.kind == "f":
            error, size = (float(np.sqrt(np.square(each).mean())) for each in (found[name] - values, values))
            if not error <= _ALLOWED_SHARE * size + _ALLOWED_FLOOR:
                return f"its {name} output is off by {error:.3g}, where that of float32 on the CPU is about {size:.3g}"
    return None
