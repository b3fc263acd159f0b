"""YAML files checked against pydantic models, with errors that name the key."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

import pydantic
import yaml

from formats.errors import UsageError, suggestion

_MODEL = TypeVar("_MODEL", bound=pydantic.BaseModel)


class Settings(pydantic.BaseModel):
    """The base of all settings classes. They are immutable, and an unknown key is an error with a suggestion."""

    model_config = pydantic.ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True, defer_build=True
    )

    @pydantic.model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, values: Any) -> Any:
        if isinstance(values, Mapping):
            for key in values:
                if key not in cls.model_fields:
                    raise ValueError(f"unknown key {key!r}.{suggestion(str(key), cls.model_fields)}")
        return values


def read_yaml(path: str | os.PathLike[str], _children: tuple[Path, ...] = ()) -> dict[str, Any]:
    """Return a YAML file's mapping, merged over the file that its `extends` key names. Raises `UsageError`."""
    file = Path(path).resolve()
    if file in _children:
        raise UsageError(f"The config {path} extends itself.")
    try:
        values = yaml.safe_load(file.read_bytes()) or {}
    except FileNotFoundError as error:
        hint = suggestion(file.stem, (other.stem for other in file.parent.glob("*.y*ml")))
        raise UsageError(
            f"No such config: {file}.{hint} The supplied ones are in configs/ of the repository."
        ) from error
    except OSError as error:
        raise UsageError(f"Cannot read the config {path}: {error.strerror}.") from error
    except yaml.YAMLError as error:
        raise UsageError(f"The config {path} is not valid YAML: {error}") from error
    if not isinstance(values, dict):
        raise UsageError(f"The config {path} must hold `key: value` lines.")
    if parent := values.pop("extends", None):
        return overlay(read_yaml(file.parent / str(parent), (*_children, file)), values)
    return values


def overlay(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return `base` updated with `changes`. Nested mappings are merged; any other value is replaced."""
    merged = dict(base)
    for key, value in changes.items():
        is_section = isinstance(value, Mapping) and isinstance(merged.get(key), Mapping)
        merged[key] = overlay(merged[key], value) if is_section else value
    return merged


def validated(model: type[_MODEL], values: Mapping[str, Any]) -> _MODEL:
    """Build `model` from `values`, or raise a `UsageError` that lists each bad key."""
    try:
        return model.model_validate(values)
    except pydantic.ValidationError as error:
        raise UsageError("Bad settings:\n  " + "\n  ".join(_problems(error))) from error


def _problems(error: pydantic.ValidationError) -> Iterator[str]:
    for problem in error.errors():
        where = ".".join(map(str, problem["loc"]))
        message = problem["msg"].removeprefix("Value error, ")
        given = "" if isinstance(problem["input"], Mapping) else f" (got {problem['input']!r})"
        yield f"{where}: {message}{given}" if where else message
