"""Transcription without Beam: `model.load("compact").transcribe(path_or_array)`."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from model.spec import Device, Precision
    from model.transcriber import Transcriber


def load(
    name: str | os.PathLike[str] = "auto",
    *,
    device: Device = "auto",
    precision: Precision = "float32",
    batch_size: int | None = None,
    decoding: Mapping[str, Any] | None = None,
) -> Transcriber:
    """Load `compact`, `paper`, `transkun`, `auto`, or weights at a path or URL.

    `decoding` changes some of the model's own `DecodingSettings`.
    """
    # Imported here so that `import model.metrics` and `--help` need no torch.
    from model.catalogue import locate
    from model.loading import load_located

    return load_located(locate(os.fspath(name)), device, precision, batch_size, decoding or {})
