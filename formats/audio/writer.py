"""Write mono audio, for examples and test sets."""

from pathlib import Path

import av
import numpy as np

from formats.audio.waveform import SAMPLE_RATE
from formats.performance import Array

_CODECS = {".wav": "pcm_s16le", ".flac": "flac", ".mp3": "libmp3lame"}


def write_audio(path: Path, audio: Array, peak: float = 0.7, rate: int = SAMPLE_RATE, bit_rate: int = 0) -> None:
    """Write mono samples at `rate` Hz, scaled so that the largest is `peak` (1 is full scale).

    The suffix (.wav, .flac or .mp3) chooses the codec. `bit_rate` is in bits per second, or 0 for the default.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    with av.open(str(path), "w") as container:
        stream = container.add_stream(_CODECS[path.suffix], rate=rate, layout="mono", bit_rate=bit_rate)
        assert isinstance(stream, av.AudioStream)
        scaled = audio * (peak / max(float(np.abs(audio).max()), 1e-9))
        frame = av.AudioFrame.from_ndarray(scaled.astype(np.float32)[None], "flt", "mono")
        frame.sample_rate = rate
        container.mux([*stream.encode(frame), *stream.encode(None)])
