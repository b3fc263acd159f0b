"""Read the checkpoints of the paper's authors, and fine-tunes of them, without running pickled code."""

import os
import pickle
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from formats.errors import UsageError
from model.core.spec import ModelSpec

# Their frozen STFT and mel matrices: we compute the same features by FFT.
_FEATURE_MATRICES = ("spectrogram_extractor.", "logmel_extractor.")
_RENAMES = (
    (r"^module\.", ""),
    (r"^bn0\.", "input_norm."),
    (r"^(?:reg_)?(onset|frame)_gru\.", r"\1_head.gru."),
    (r"^(?:reg_)?(onset|frame)_fc\.", r"\1_head.output."),
    (r"^(?:reg_)?(\w+)_model\.", r"branches.\1."),
    (r"\.conv_block(\d)\.", lambda match: f".blocks.{int(match[1]) - 1}."),
    (r"\.bn([12])\.", r".norm\1."),
    (r"\.fc5\.", ".embed."),
    (r"\.bn5\.", ".embed_norm."),
    (r"^(branches\.\w+)\.gru\.", r"\1.head.gru."),
    (r"\.fc\.", ".head.output."),
)


def read_authors_checkpoint(path: str | os.PathLike[str]) -> tuple[dict[str, Tensor], ModelSpec]:
    """Return a checkpoint's tensors under our names, and its spec. Raises `UsageError` if it is not one."""
    checkpoint = _unpickle_data(path)
    state = checkpoint.get("model", checkpoint) if isinstance(checkpoint, Mapping) else None
    if not isinstance(state, Mapping) or not state:
        raise UsageError(f"{path} holds no network: expected a dict with a 'model' entry.")
    tensors = {}
    for part, their_tensors in _parts(state).items():
        for name, tensor in their_tensors.items():
            if not isinstance(tensor, Tensor):
                raise UsageError(f"{path} is not in the authors' layout: {name} is not a tensor.")
            for pattern, replacement in _RENAMES:
                name = re.sub(pattern, replacement, str(name))
            if not name.startswith(_FEATURE_MATRICES):
                tensors[f"{part}.{name}"] = tensor
    steps = checkpoint.get("iteration")
    options = {"parts": sorted(_parts(state))}
    return tensors, ModelSpec(network="paper", options=options, trained_steps=steps if isinstance(steps, int) else None)


def _parts(state: Mapping[Any, Any]) -> dict[str, Mapping[Any, Any]]:
    """The released file nests both networks; a training checkpoint is one network's state."""
    if set(state) <= {"note_model", "pedal_model"} and all(isinstance(part, Mapping) for part in state.values()):
        return {name.removesuffix("_model"): part for name, part in state.items()}
    parts: dict[str, dict[str, Any]] = {}
    for name, tensor in state.items():
        if match := re.fullmatch(r"(?:module\.)?(note|pedal)_model\.(.+)", str(name)):
            parts.setdefault(match[1], {})[match[2]] = tensor
    if sum(map(len, parts.values())) == len(state):
        return dict(parts)
    return {"pedal" if any("reg_pedal" in str(name) for name in state) else "note": state}


def _unpickle_data(path: str | os.PathLike[str]) -> Any:
    # The sampler's state in a training checkpoint is NumPy arrays, pickled under NumPy 1's or 2's module name.
    rebuilders = (np.zeros(0).__reduce__()[0], np.float64(0).__reduce__()[0])
    allowed: list[Any] = [np.ndarray, np.dtype, *{type(np.dtype(code)) for code in "?bhilqBHILQefdSU"}]
    for rebuild in rebuilders:
        name = getattr(rebuild, "__name__", "")
        allowed += [(rebuild, f"numpy.{package}.multiarray.{name}") for package in ("core", "_core")]
    try:
        with torch.serialization.safe_globals(allowed), open(path, "rb") as file:
            return torch.load(file, map_location="cpu", weights_only=True)
    except Exception as error:  # A damaged pickle can raise nearly anything.
        code = re.search(r"GLOBAL (\S+)", str(error)) if isinstance(error, pickle.UnpicklingError) else None
        if code:
            raise UsageError(
                f"{path} holds pickled code ({code[1]}), which is never run. Save only its tensors."
            ) from error
        raise UsageError(
            f"{path} is not a weights file, or is damaged or cut short ({type(error).__name__})."
        ) from error
