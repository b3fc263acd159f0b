"""Transkun v2 (Yan and Duan), run through its own package."""

import json
import sys
import threading
import time
import types
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from formats.errors import UsageError
from formats.midi import PEDAL_DOWN_FROM, SUSTAIN_CONTROL
from formats.performance import Notes, Pedals, Performance
from model.checkpoints.catalogue import locate
from model.core.spec import DecodingSettings
from model.inference.batching import Batcher, Job
from model.inference.interface import Transcriber


class TranskunTranscriber(Transcriber):
    offsets = "key_release"

    def __init__(self, weights: Path, device: torch.device) -> None:
        checkpoint = torch.load(weights, map_location="cpu", weights_only=True)
        network = _build_network(
            json.loads(locate("transkun").path.with_suffix(".conf").read_text())["Model"]["config"]
        )
        network.load_state_dict(checkpoint.get("best_state_dict") or checkpoint["state_dict"])
        self.network, self.device, self.sample_rate = network.to(device).eval(), device, network.fs

    def batcher(self, other_decodings: Sequence[DecodingSettings] = ()) -> Batcher:
        return _OneAtATime(self)


class _OneAtATime(Batcher):
    """Transkun does its own segmenting, of a whole recording in memory."""

    def __init__(self, transcriber: TranskunTranscriber) -> None:
        super().__init__()
        self._network, self._device = transcriber.network, transcriber.device

    def add(self, job: Job) -> Iterator[Job]:
        started = time.perf_counter()

        def on_segment(*_: object) -> None:
            job.inference_s = time.perf_counter() - started
            job.on_progress(self._network.segmentHopSizeInSecond)

        # Another thread may be running the same network on a recording of its own.
        thread = threading.get_ident()
        hook = self._network.backbone.register_forward_hook(
            lambda *_: on_segment() if threading.get_ident() == thread else None
        )
        try:
            with torch.no_grad():
                events = self._network.transcribe(torch.from_numpy(job.waveform.read()).to(self._device)[:, None])
            job.performances = [_performance(events, job.waveform.duration_s)]
        except Exception as error:  # One bad recording never stops a run.
            job.error = error
        finally:
            hook.remove()
        self.on_batch(1, time.perf_counter() - started)
        yield job


def _performance(events: Sequence[Any], duration_s: float) -> Performance:
    """Transkun gives a pedal as a note whose pitch is minus the controller's number."""
    rows = np.array(
        [(event.start, min(event.end, duration_s), event.pitch, event.velocity) for event in events]
    ).reshape(-1, 4)
    rows = rows[rows[:, 0] < rows[:, 1]]
    notes, pedals = rows[rows[:, 2] > 0], rows[(rows[:, 2] == -SUSTAIN_CONTROL) & (rows[:, 3] >= PEDAL_DOWN_FROM)]
    return Performance(
        Notes.of(notes[:, 0], notes[:, 1], notes[:, 2], notes[:, 3].clip(1, 127)), Pedals.of(pedals[:, 0], pedals[:, 1])
    )


def _build_network(settings: dict[str, Any]) -> Any:
    """Transkun imports torchaudio, which often does not match torch, for one matrix that its weights then replace."""
    try:
        from transkun.ModelTransformer import Config, TransKun
    except ImportError as error:
        raise UsageError(
            f"Transkun cannot be imported ({error}). In the piano-corpus checkout, run: pip install '.[transkun]'"
        ) from error
    config = Config()
    vars(config).update(settings)
    stand_in: Any = types.ModuleType("torchaudio")
    stand_in.functional = types.SimpleNamespace(
        melscale_fbanks=lambda n_freqs, n_mels, **_: torch.zeros(n_freqs, n_mels)
    )
    installed = sys.modules.setdefault("torchaudio", stand_in)
    try:
        return TransKun(conf=config)
    finally:
        if installed is stand_in:
            del sys.modules["torchaudio"]
