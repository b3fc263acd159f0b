"""Transkun's own inference code: the tests' reference, and a baseline of the speed benchmark."""

from typing import Any

import numpy as np
import torch

from formats.midi import PEDAL_DOWN_FROM, SUSTAIN_CONTROL
from formats.performance import Array, Notes, Pedals, Performance


def transcribe(network: Any, audio: Array) -> Performance:
    """Transcribe samples at the network's own rate. Events are cut at the end of the audio, as ours are."""
    with torch.no_grad():
        events = network.transcribe(torch.from_numpy(audio)[:, None])
    end = len(audio) / network.fs
    rows = np.array([(each.start, min(each.end, end), each.pitch, each.velocity) for each in events]).reshape(-1, 4)
    rows = rows[rows[:, 0] < rows[:, 1]]
    notes, pedals = rows[rows[:, 2] > 0], rows[(rows[:, 2] == -SUSTAIN_CONTROL) & (rows[:, 3] >= PEDAL_DOWN_FROM)]
    return Performance(Notes.of(*notes.T), Pedals.of(pedals[:, 0], pedals[:, 1]))
