"""What is done around any model: correcting the tuning before it, and changing the ends of notes after it."""

from collections.abc import Callable, Iterable, Iterator

from formats.performance import Performance
from model.inference.batching import Batcher, Job
from model.inference.tuning import retuned


class AdjustingBatcher(Batcher):
    def __init__(
        self, inner: Batcher, corrects_tuning: bool, convert: Callable[[Performance], Performance] | None
    ) -> None:
        super().__init__()
        self.inner, self._corrects_tuning, self._convert = inner, corrects_tuning, convert
        self._originals: dict[Job, tuple[Job, float]] = {}
        inner.on_batch = lambda fill, seconds: self.on_batch(fill, seconds)

    def add(self, job: Job) -> Iterator[Job]:
        waveform, scale = retuned(job.waveform) if self._corrects_tuning else (job.waveform, 1.0)

        def on_progress(seconds: float) -> None:
            job.inference_s = stand_in.inference_s
            job.on_progress(seconds * scale)

        stand_in = Job(waveform, on_progress)
        self._originals[stand_in] = job, scale
        return self._finished(self.inner.add(stand_in))

    def advance(self) -> Iterator[Job]:
        return self._finished(self.inner.advance())

    def flush(self) -> Iterator[Job]:
        return self._finished(self.inner.flush())

    def _finished(self, stand_ins: Iterable[Job]) -> Iterator[Job]:
        for done in stand_ins:
            job, scale = self._originals.pop(done)
            if done.waveform is not job.waveform:
                done.waveform.close()
            job.error, job.rejected_peaks, job.inference_s = done.error, done.rejected_peaks, done.inference_s
            job.performances = [played.retimed(scale) for played in done.performances]
            if self._convert:
                job.performances = list(map(self._convert, job.performances))
            yield job
