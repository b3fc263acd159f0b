"""Mono audio of any length, kept on disk once it is long."""

from __future__ import annotations

import math
import tempfile
import threading
import weakref
from collections.abc import Iterator

import numpy as np
import soxr

from formats.errors import UsageError
from formats.performance import Array

SAMPLE_RATE = 16_000
_SAMPLE_BYTES = 4
_KEPT_IN_MEMORY = 60 * SAMPLE_RATE * _SAMPLE_BYTES


class Waveform:
    """Mono float32 samples at `rate` Hz, appended in blocks and read back by range, from any thread.

    The temporary file has no name, so it is not left behind even if the process is killed.
    """

    def __init__(self, samples: Array | None = None, rate: int = SAMPLE_RATE) -> None:
        self.rate = rate
        self._file = tempfile.SpooledTemporaryFile(_KEPT_IN_MEMORY)  # noqa: SIM115
        self._lock = threading.Lock()
        self._length = 0
        self._energy = 0.0
        self.close = weakref.finalize(self, self._file.close)
        if samples is not None:
            self.append(samples)

    def __len__(self) -> int:
        return self._length

    @property
    def duration_s(self) -> float:
        """The length in seconds."""
        return self._length / self.rate

    @property
    def rms(self) -> float:
        """The root mean square of all samples, where 1 is full scale."""
        return math.sqrt(max(self._energy, 0) / max(self._length, 1))

    def append(self, samples: Array) -> None:
        """Add mono samples at the end. Raises `UsageError` if the temporary folder is full."""
        block = np.ascontiguousarray(samples, np.float32)
        with self._lock:
            try:
                self._file.seek(self._length * _SAMPLE_BYTES)
                self._file.write(block.data)
                self._file.flush()
            except OSError as error:
                advice = "Free some space, or set TMPDIR to another disk"
                raise UsageError(
                    f"Cannot write decoded audio in {tempfile.gettempdir()}: {error.strerror}. {advice}."
                ) from error
            self._length += len(block)
            self._energy += float(np.square(block, dtype=np.float64).sum())

    def overwrite(self, start: int, samples: Array) -> None:
        """Replace the samples from index `start` on. They must lie within the recording."""
        block = np.ascontiguousarray(samples, np.float32)
        earlier = self.read(start, start + len(block))
        with self._lock:
            self._file.seek(start * _SAMPLE_BYTES)
            self._file.write(block.data)
            self._energy += float(np.square(block, dtype=np.float64).sum() - np.square(earlier, dtype=np.float64).sum())

    def read(self, start: int = 0, stop: int | None = None) -> Array:
        """Samples `start` to `stop`, with zeros outside the recording."""
        stop = self._length if stop is None else stop
        samples = np.zeros(stop - start, np.float32)
        first, last = max(start, 0), min(stop, self._length)
        if first < last:
            with self._lock:
                self._file.seek(first * _SAMPLE_BYTES)
                self._file.readinto(samples[first - start : last - start].data)
        return samples

    def blocks(self, size: int) -> Iterator[Array]:
        """Yield the samples in order, `size` at a time. The last block may be shorter."""
        for start in range(0, self._length, size):
            yield self.read(start, min(start + size, self._length))

    def at_rate(self, rate: int) -> Waveform:
        """Return a copy resampled to `rate` Hz, or this waveform if it has that rate."""
        if rate == self.rate:
            return self
        resampled, resampler = Waveform(rate=rate), soxr.ResampleStream(self.rate, rate, 1)
        for block in self.blocks(self.rate):
            resampled.append(resampler.resample_chunk(block))
        resampled.append(resampler.resample_chunk(np.zeros(0, np.float32), last=True))
        return resampled
