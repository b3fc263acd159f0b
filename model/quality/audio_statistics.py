"""Level, clipping, silence, bandwidth and tuning of a recording."""

import math

import numpy as np

from formats.audio.decoding import DecodedAudio
from formats.audio.waveform import SAMPLE_RATE, Waveform
from model.inference.tuning import tuning_cents

_FLOOR_DB = -120.0
_SILENCE_FRAME = SAMPLE_RATE // 10
_SILENT_BELOW_RMS = 0.01


def audio_statistics(audio: DecodedAudio, waveform: Waveform) -> dict[str, object]:
    """Return the audio columns of the metadata, with levels in dBFS. `waveform` is the same recording at 16 kHz."""
    return {
        "sample_rate": audio.sample_rate,
        "channels": audio.channels,
        "level_db": _decibels(waveform.rms),
        "peak_db": _decibels(audio.meter.peak),
        "clipped_share": audio.meter.clipped_share,
        "bandwidth_hz": audio.meter.bandwidth_hz,
        "silence_share": silence_share(waveform),
        "tuning_cents": tuning_cents(waveform),
    }


def _decibels(amplitude: float) -> float:
    return max(20 * math.log10(amplitude), _FLOOR_DB) if amplitude else _FLOOR_DB


def silence_share(waveform: Waveform) -> float:
    """Return the share of 0.1 s frames that are 40 dB or more below the recording's level."""
    limit = max(waveform.rms * _SILENT_BELOW_RMS, 10 ** (_FLOOR_DB / 20)) ** 2
    silent = 0
    for block in waveform.blocks(300 * _SILENCE_FRAME):
        frames = block[: len(block) // _SILENCE_FRAME * _SILENCE_FRAME].reshape(-1, _SILENCE_FRAME)
        silent += int(np.count_nonzero(np.square(frames).mean(axis=1) <= limit))
    return silent / max(1, len(waveform) // _SILENCE_FRAME)
