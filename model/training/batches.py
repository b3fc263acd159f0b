"""Training batches. Each depends only on the seed and the step, so a resumed run sees the same data."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from formats.audio.waveform import SAMPLE_RATE
from formats.errors import UsageError
from formats.performance import Array
from model.core.spec import LevelRule
from model.decoding.notes import VELOCITY_SCALE
from model.training.clips import RecordedClips, RenderedClips
from model.training.config import TrainingConfig
from model.training.rendering.acoustics import read_rooms
from model.training.targets import make_targets, misaligned


def clip_sources(
    config: TrainingConfig, level_rule: LevelRule = "rms", rate: int = SAMPLE_RATE
) -> list[RenderedClips | RecordedClips]:
    """Return a clip sampler for each entry of `config.data`, giving audio at `rate` Hz."""
    if rate != SAMPLE_RATE and any(data.kind == "rendered" or data.augment for data in config.data):
        raise UsageError(
            f"Rendering and augmentation work at {SAMPLE_RATE} Hz. Set network_options.sample_rate to that."
        )
    rooms, cache = read_rooms(config.rooms), Path(config.output, "audio")
    return [
        RenderedClips(data, rooms, level_rule)
        if data.kind == "rendered"
        else RecordedClips(data, rooms, cache, level_rule, rate)
        for data in config.data
    ]


class Batches(torch.utils.data.Dataset[dict[str, Tensor]]):
    """A dataset whose item `step` is that step's whole batch.

    A batch holds `audio` of shape (batch, samples), and the targets of `make_targets` at `frame_rate` frames per
    second. With `levels_input`, each clip is divided by its recording's level, measured by `level_rule`.
    """

    def __init__(
        self,
        config: TrainingConfig,
        frame_rate: int,
        levels_input: bool,
        level_rule: LevelRule = "rms",
        rate: int = SAMPLE_RATE,
    ) -> None:
        self._config, self._frame_rate, self._levels_input = config, frame_rate, levels_input
        self._sources = clip_sources(config, level_rule, rate)
        self._rate = rate
        weights = np.array([data.weight for data in config.data])
        self._bounds = np.cumsum(weights / weights.sum())[:-1]

    def __getitem__(self, step: int) -> dict[str, Tensor]:
        size = self._config.batch_size
        rng = np.random.default_rng([self._config.seed, step])
        # Evenly spaced draws keep even a small batch close to the sources' weights (systematic sampling).
        choices = np.searchsorted(self._bounds, (rng.random() + np.arange(size)) / size)
        examples = [self._example(choice, rng) for choice in choices]
        return {name: torch.from_numpy(np.stack([example[name] for example in examples])) for name in examples[0]}

    def _example(self, source: int, rng: np.random.Generator) -> dict[str, Array]:
        settings, hops = self._config.targets, round(self._config.clip_s * self._frame_rate)
        clip = self._sources[source].draw(hops * self._rate // self._frame_rate, rng)
        labels = misaligned(clip.labels, settings.label_shift_s, rng)
        example = make_targets(labels, hops + 1, self._frame_rate, settings)
        for name in ("pedal_onset", "pedal_offset", "pedal_frame"):
            example[f"{name}_mask"] = np.full_like(example[name], clip.pedal_is_known)
        example["levelled_by"] = np.array(clip.levelled_by / VELOCITY_SCALE, np.float32)
        example["audio"] = (clip.audio / clip.level if self._levels_input else clip.audio).astype(np.float32)
        return example
