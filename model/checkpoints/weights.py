"""Weights files: safetensors with a `ModelSpec` in the header, or the authors' layouts."""

import json
import os
from collections.abc import Mapping

import safetensors
import safetensors.torch
from torch import Tensor, nn

from formats.atomic import write_atomically
from formats.config_file import validated
from formats.errors import UsageError
from model.checkpoints.authors_layout import read_authors_checkpoint
from model.compact.network import CompactNetwork
from model.core.runtime import preserved_random_state
from model.core.spec import WEIGHTS_FORMAT_VERSION, ModelSpec
from model.paper.network import PaperNetwork

_HEADER_KEY = "piano_corpus"


def build_network(spec: ModelSpec) -> nn.Module:
    """Return the network that `spec` describes, with random weights."""
    try:
        if spec.network == "liang":
            from model.baselines.liang import LiangNetwork

            return LiangNetwork(**spec.options)
        return CompactNetwork(**spec.options) if spec.network == "compact" else PaperNetwork(**spec.options)
    except (TypeError, ValueError) as error:
        raise UsageError(f"Bad options for the {spec.network} network: {error}") from error


def save_weights(path: str | os.PathLike[str], network: nn.Module, spec: ModelSpec) -> None:
    """Write a safetensors file atomically, with `spec` in its header."""
    tensors = {name: tensor.detach().cpu().contiguous().clone() for name, tensor in network.state_dict().items()}
    write_atomically(path, safetensors.torch.save(tensors, {_HEADER_KEY: spec.model_dump_json()}))


def load_weights(path: str | os.PathLike[str]) -> tuple[nn.Module, ModelSpec]:
    """Return the network, on the CPU and in eval mode, and its spec. Raises `UsageError` if a tensor does not fit."""
    try:
        with open(path, "rb") as file:
            is_safetensors = file.read(9)[8:] == b"{"
    except OSError as error:
        raise UsageError(f"Cannot read the weights {path}: {error.strerror}.") from error
    tensors, spec = _read_safetensors(path) if is_safetensors else read_authors_checkpoint(path)
    with preserved_random_state():
        network = build_network(spec)
    if problems := _mismatches(tensors, network.state_dict()):
        listed = "; ".join(problems[:3]) + (f"; and {len(problems) - 3} more" if len(problems) > 3 else "")
        raise UsageError(f"{path} does not fit the {spec.network} network: {listed}.")
    network.load_state_dict(tensors)
    return network.eval(), spec


def _read_safetensors(path: str | os.PathLike[str]) -> tuple[dict[str, Tensor], ModelSpec]:
    try:
        with safetensors.safe_open(path, "pt") as file:
            header = json.loads((file.metadata() or {})[_HEADER_KEY])
        tensors = safetensors.torch.load_file(path)
    except KeyError as error:
        raise UsageError(f"{path} is a safetensors file, but not one written by train_model.") from error
    except (safetensors.SafetensorError, ValueError) as error:
        raise UsageError(f"The weights {path} are damaged: {error}") from error
    if header.get("format_version", 0) > WEIGHTS_FORMAT_VERSION:
        raise UsageError(f"{path} was written by a later piano-corpus. Upgrade to load it.")
    return tensors, validated(ModelSpec, header)


def _mismatches(found: Mapping[str, Tensor], wanted: Mapping[str, Tensor]) -> list[str]:
    problems = [f"{name} is missing" for name in wanted if name not in found]
    for name, tensor in found.items():
        if name not in wanted:
            problems.append(f"{name} is unexpected")
        elif tensor.shape != wanted[name].shape:
            problems.append(f"{name} has shape {list(tensor.shape)}, not {list(wanted[name].shape)}")
        elif not tensor.isfinite().all():
            problems.append(f"{name} holds NaN or infinite values")
    return problems
