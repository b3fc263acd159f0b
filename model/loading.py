"""From a weights file to a `Transcriber` on a device."""

import logging
from collections.abc import Mapping
from typing import Any

from formats.config_file import validated
from formats.errors import UsageError
from model.checkpoints.catalogue import LocatedModel
from model.checkpoints.weights import load_weights
from model.core.runtime import choose_device, choose_dtype
from model.core.spec import DecodingSettings, Device, Precision
from model.inference.interface import Transcriber
from model.transcriber import NetworkTranscriber

logger = logging.getLogger(__name__)


def load_located(
    located: LocatedModel, device: Device, precision: Precision, batch_size: int | None, decoding: Mapping[str, Any]
) -> Transcriber:
    chosen_device = choose_device(device)
    if located.name == "transkun":
        if decoding or batch_size or precision != "float32":
            raise UsageError("Transkun has no thresholds or batch size, and runs in float32. Remove those settings.")
        from model.transkun.transcriber import TranskunTranscriber

        return TranskunTranscriber(located.path, chosen_device)

    network, spec = load_weights(located.path)
    if spec.trained_steps == 0:
        raise UsageError(f"{located.name} holds untrained weights. Train them first, or use --model compact.")
    settings = validated(DecodingSettings, spec.decoding.model_dump() | dict(decoding))
    spec = spec.model_copy(update={"decoding": settings})
    transcriber = NetworkTranscriber(network, spec, chosen_device, choose_dtype(precision, chosen_device))
    if batch_size:
        transcriber.runner.batch_size = batch_size
    if not transcriber.gives_pedal:
        logger.warning("%s holds only the note network, so transcriptions have no pedal.", located.name)
    if not transcriber.gives_notes:
        logger.warning("%s holds only the pedal network, so transcriptions have no notes.", located.name)
    return transcriber
