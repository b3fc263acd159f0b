"""Each stage's CPU time for one recording, run one after another."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import model
from formats.audio.decoding import decode_audio
from formats.corpus.event_tables import recording_files
from formats.performance import Performance
from model.core.runtime import reuse_freed_memory
from model.decoding.notes import NoteDecoder
from model.decoding.pedals import PedalDecoder
from model.inference.segments import split
from model.quality.audio_statistics import audio_statistics
from model.quality.piano_solo import piano_solo_measures
from model.releases.inference import with_key_releases
from model.transcriber import NetworkTranscriber
from transforms.assess import assess
from transforms.work.task import Outcome, Task

_RESULT = TypeVar("_RESULT")


def stage_costs(path: Path, name: str) -> dict[str, float]:
    """Return each stage's CPU seconds per audio second, for the file at `path` and the model `name`."""
    reuse_freed_memory()
    transcriber = model.load(name)
    assert isinstance(transcriber, NetworkTranscriber)
    runner, rate, costs = transcriber.runner, transcriber.geometry.frame_rate, {}

    def stage(title: str, work: Callable[[], _RESULT], repeats: int = 2) -> _RESULT:
        """Only the last repeat counts."""
        for _ in range(repeats):
            started, result = time.process_time(), work()
            costs[title] = time.process_time() - started
        return result

    audio = stage("decode and resample", lambda: decode_audio(path))
    waveform, duration_s = audio.waveform, audio.waveform.duration_s
    segments = stage("cut segments", lambda: list(split(waveform, transcriber.geometry)))
    batches = [segments[start : start + runner.batch_size] for start in range(0, len(segments), runner.batch_size)]
    transcriber.transcribe(waveform.read(0, 16_000))
    blocks = stage("network", lambda: [block for done in runner.executor.map(runner.run, batches) for block in done], 1)

    def decode() -> Performance:
        notes, pedals = NoteDecoder(transcriber.decoding, rate), PedalDecoder(transcriber.decoding, rate)
        for block in blocks:
            notes.feed(block)
            pedals.feed(block)
        return Performance(notes.finish(duration_s), pedals.finish(duration_s))

    played = stage("decode notes", decode)
    outcome = Outcome(Task("", "", "", "", ""), performances=[played], measures={"duration_s": duration_s})
    stage("quality", lambda: (audio_statistics(audio, waveform), piano_solo_measures(waveform), assess(outcome, False)))
    stage("key releases, if asked for", lambda: with_key_releases(played))
    stage("MIDI and Parquet", lambda: recording_files("piece", played))
    return {title: seconds / duration_s for title, seconds in costs.items()}
