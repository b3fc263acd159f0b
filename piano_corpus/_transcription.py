"""Load a model, and transcribe one recording."""

from __future__ import annotations

import contextlib
import os
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from formats.audio.decoding import decode_array
from formats.errors import UsageError
from formats.performance import Performance
from model.core.spec import Device
from pipelines.one_file import transcription
from pipelines.one_file.transcription import MODEL_OPTIONS, RECORDING_OPTIONS, file_settings

if TYPE_CHECKING:
    from model.inference.interface import Transcriber


def load_model(name: str | os.PathLike[str] = "auto", *, device: Device = "auto", **options: Any) -> Transcriber:
    """Load a model once, to transcribe many recordings with it.

    Args:
        name: `compact`, `paper`, `transkun`, or the path or URL of weights. `auto` is `paper`, or `compact` if that
            cannot be downloaded. It may also be given as `model=`.
        device: `cpu`, `cuda`, `mps`, or `auto` for the best that works.
        **options: The command's model flags: `precision`, `batch_size`, `offsets`, `overlap_s`, `correct_tuning`,
            and decoding thresholds such as `onset_threshold`.

    Returns:
        A `Transcriber`. Pass it as `model` to `transcribe`, or call its own `transcribe` method.

    Raises:
        UsageError: The model, the device or an option cannot be used.
    """
    # The other functions and the command call it `model`.
    if "model" in options and name != "auto":
        raise UsageError(f"Two models were given: {name} and {options['model']}.")
    given = _as_flags({"model": name, "device": device} | options)
    return transcription.load_transcriber(file_settings(given, MODEL_OPTIONS))


def transcribe(
    audio: str | os.PathLike[str] | ArrayLike | tuple[ArrayLike, int] | tuple[int, ArrayLike],
    sample_rate: int | None = None,
    *,
    model: str | os.PathLike[str] | Transcriber = "auto",
    progress: bool = False,
    **options: Any,
) -> Performance:
    """Transcribe one recording, exactly as a corpus run would.

    Args:
        audio: A path or URL (`#t=start,end` takes an excerpt), samples, or a tuple of samples and their rate in
            either order. Samples are floats from -1 to 1, or integer PCM that spans its dtype. With two axes, the
            shorter one is the channels.
        sample_rate: The rate of the samples in Hz. It is required for samples, since a guess would transpose them.
        model: A name or path as for `load_model`, or a loaded `Transcriber`.
        progress: Show a progress bar on stderr.
        **options: Those of `load_model`, unless the model is already loaded. For a path or URL, also
            `drop_non_piano` and the command's download flags, such as `cookies` and `max_hours`.

    Returns:
        The notes and pedal presses, with times in seconds. Audio that decodes only in part gives a warning.

    Raises:
        RecordingError: The recording cannot be fetched or decoded. Its `reason` is a code such as `not_found`.
        UsageError: The model, the device or an option cannot be used.
        ValueError: The samples are not valid audio, or their rate is missing.
    """
    is_source = isinstance(audio, str | os.PathLike)
    if is_source and sample_rate is not None:
        raise ValueError(
            "The second argument is the sample rate of an array, and a file has its own. "
            "To choose a model, write model=...; to write MIDI, call .save(path) on the result."
        )
    if isinstance(model, str | os.PathLike):
        options = options | {"model": os.fspath(model)}
    elif not hasattr(model, "transcribe"):
        raise UsageError(f"model must be a name, a path or the result of load_model, not {type(model).__name__}.")
    elif fixed := [name for name in options if name in MODEL_OPTIONS]:
        raise UsageError(f"This model is already loaded. Give {', '.join(fixed)} to load_model instead.")
    allowed = (*MODEL_OPTIONS, *RECORDING_OPTIONS) if is_source else MODEL_OPTIONS
    settings = file_settings(_as_flags(options), allowed)

    def transcriber() -> Transcriber:
        return transcription.load_transcriber(settings) if isinstance(model, str | os.PathLike) else model

    if isinstance(audio, str | os.PathLike):
        task = transcription.task_for_source(os.fspath(audio))
        performance, damage = transcription.transcribe_task(task, transcriber(), settings, shows_progress=progress)
        if damage:
            warnings.warn(damage, stacklevel=2)
        return performance
    samples, rate = _samples_and_rate(audio, sample_rate)
    loaded = transcriber()
    with contextlib.closing(decode_array(samples, rate, loaded.sample_rate)) as waveform:
        return transcription.transcribe_waveform(waveform, loaded, settings.time_limit_s, progress)


def _as_flags(options: Mapping[str, Any]) -> dict[str, Any]:
    """Turn paths and a `torch.device` into the text that the command would get."""
    flags = {name: os.fspath(value) if isinstance(value, os.PathLike) else value for name, value in options.items()}
    if "device" in flags:
        flags["device"] = str(flags["device"])
    return flags


def _samples_and_rate(audio: Any, sample_rate: int | None) -> tuple[ArrayLike, int]:
    if isinstance(audio, list | tuple) and audio and isinstance(audio[0], str | os.PathLike):
        raise ValueError("transcribe takes one recording. For several, call it on each, or use build_corpus.")
    if isinstance(audio, tuple) and len(audio) == 2 and bool(np.ndim(audio[0])) != bool(np.ndim(audio[1])):
        # librosa and soundfile return (samples, rate), and scipy.io.wavfile returns (rate, samples).
        audio, own_rate = audio if np.ndim(audio[0]) else audio[::-1]
        if sample_rate not in (None, own_rate):
            raise ValueError(f"Two sample rates were given: {own_rate} and {sample_rate}.")
        sample_rate = own_rate
    if not np.ndim(audio):
        raise ValueError(f"Expected a path, a URL or an array of samples, not {type(audio).__name__}.")
    if sample_rate is None:
        raise ValueError("Samples need their rate in Hz, as in transcribe(samples, sample_rate=44100).")
    return audio, sample_rate
