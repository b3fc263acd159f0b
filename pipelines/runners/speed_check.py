"""`check --speed`: time each stage of a run on this machine and device, and name the bottleneck."""

from pathlib import Path

import av
import numpy as np

from formats.performance import Array


def write_stereo_mp3(path: Path, samples: Array, rate: int) -> None:
    """Write mono `samples` at `rate` Hz as a 128 kbit/s MP3 whose two channels differ, as a download's would."""
    channels = np.stack([samples, (samples + np.roll(samples, 20)) / 2]) * (0.7 / np.abs(samples).max())
    with av.open(str(path), "w") as container:
        stream = container.add_stream("libmp3lame", rate=rate, layout="stereo", bit_rate=128_000)
        assert isinstance(stream, av.AudioStream)
        frame = av.AudioFrame.from_ndarray(channels.astype(np.float32), "fltp", "stereo")
        frame.sample_rate = rate
        container.mux([*stream.encode(frame), *stream.encode(None)])
