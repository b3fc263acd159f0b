"""A whole training run: set up, resume, step, validate and save."""

import json
import logging
import time
from collections import defaultdict
from pathlib import Path

import torch
from filelock import FileLock, Timeout
from torch import nn
from tqdm import tqdm

from formats.atomic import remove_leftovers
from formats.audio.waveform import SAMPLE_RATE
from formats.config_file import validated
from formats.errors import UsageError
from model.checkpoints.catalogue import WEIGHTS_NAME, locate
from model.checkpoints.weights import build_network, load_weights
from model.core.runtime import choose_device, reuse_freed_memory
from model.core.spec import ModelSpec
from model.training.batches import Batches
from model.training.config import TrainingConfig
from model.training.trainer import Trainer
from model.training.validation import Validation

logger = logging.getLogger(__name__)

LOG_NAME = "log.jsonl"


def train(config: TrainingConfig) -> Path:
    """Returns the path of the weights."""
    output = Path(config.output)
    reuse_freed_memory()
    if config.threads:
        torch.set_num_threads(config.threads)
    torch.manual_seed(config.seed)
    network, spec = initial_network(config)
    trainer = Trainer(config, spec, network, choose_device(config.device))
    try:
        output.mkdir(parents=True, exist_ok=True)
        with FileLock(output / ".lock", timeout=0):
            remove_leftovers(output)
            trainer.restore()
            if trainer.step < config.steps:
                _run_steps(trainer, output / LOG_NAME)
    except Timeout as error:
        raise UsageError(f"Another training run is using {output}.") from error
    except OSError as error:
        raise UsageError(f"Cannot write {error.filename or output}: {error.strerror}.") from error
    finally:
        # The steps set it, and it would change the caller's arithmetic.
        torch.set_flush_denormal(False)
    return output / WEIGHTS_NAME


def initial_network(config: TrainingConfig) -> tuple[nn.Module, ModelSpec]:
    """From `init_from`, the paper network that is not being trained is carried along, so the result has both."""
    kind, _, part = config.network.partition("_")
    start, start_spec = (
        load_weights(_weights_path(config)) if config.init_from else (None, ModelSpec.model_validate({"network": kind}))
    )
    if start_spec.network != kind:
        raise UsageError(f"init_from holds a {start_spec.network} network, but the config trains {config.network}.")
    # A null takes away an option that the config inherits.
    options = {
        name: value for name, value in (start_spec.options | config.network_options).items() if value is not None
    }
    if part:
        options["parts"] = sorted({part, *(name for name, _ in (start.named_children() if start else ()))})
    # Weights of unknown training count as trained.
    steps = (start_spec.trained_steps or 1) if start else 0
    decoding = start_spec.decoding.model_dump() | config.decoding
    inherited = {"level_rule", "correct_tuning", "stopped_within_s"}
    habits = start_spec.model_dump(include=inherited) | config.model_dump(include=inherited, exclude_none=True)
    spec = validated(
        ModelSpec, {"network": kind, "options": options, "decoding": decoding, "trained_steps": steps} | habits
    )
    network = build_network(spec)
    try:
        if start and part:
            for name, module in start.named_children():
                network.get_submodule(name).load_state_dict(module.state_dict())
        elif start:
            if options.get("touch_stretch") and "dynamics" in dict(start.named_children()):
                # The touch network takes this part's place.
                start.register_module("dynamics", None)
            # A part that `start` lacks keeps its initial weights.
            network.load_state_dict(network.state_dict() | start.state_dict())
    except RuntimeError as error:
        raise UsageError(
            f"The weights of {config.init_from} do not fit network_options {config.network_options}."
        ) from error
    return network, spec


def _weights_path(config: TrainingConfig) -> Path:
    path = locate(config.init_from or "").path
    if path.resolve() == Path(config.output, WEIGHTS_NAME).resolve():
        raise UsageError("Training would overwrite init_from. Choose another `output`.")
    return path


def _run_steps(trainer: Trainer, log: Path) -> None:
    config, geometry = trainer.config, trainer.spec.geometry
    rate = getattr(trainer.averaged, "sample_rate", SAMPLE_RATE)
    validation = Validation(config.validation, rate) if config.validation else None
    loader = torch.utils.data.DataLoader(
        Batches(config, geometry.frame_rate, geometry.levels_input, geometry.level_rule, rate),
        batch_size=None,
        sampler=range(trainer.step, config.steps),
        num_workers=config.loader_workers,
        pin_memory=trainer.device.type == "cuda",
    )
    if trainer.step:
        logger.info("Resuming from step %d.", trainer.step)
    torch.set_flush_denormal(True)
    losses: dict[str, list[float]] = defaultdict(list)
    with tqdm(desc="Training", total=config.steps, initial=trainer.step, unit="step", mininterval=1) as bar:
        for batch in loader:
            for name, value in trainer.train_on(batch).items():
                losses[name].append(value)
            bar.set_postfix(loss=f"{sum(losses['loss']) / len(losses['loss']):.4f}", refresh=False)
            bar.update()
            is_last = trainer.step == config.steps
            validates = validation and (is_last or trainer.step % validation.every == 0)
            if is_last or validates or trainer.step % config.checkpoint_every == 0:
                trainer.save()
                entry: dict[str, object] = {"step": trainer.step, "time": round(time.time())}
                entry |= {name: sum(values) / len(values) for name, values in losses.items()}
                losses.clear()
                if validation and validates:
                    entry["validation"] = scores = validation.scores(trainer.averaged, trainer.spec, trainer.device)
                    logger.info(
                        "Step %d: %s",
                        trainer.step,
                        ", ".join(
                            f"{name} {value * (100 if 'f1' in name else 1):.1f}" for name, value in scores.items()
                        ),
                    )
                with log.open("a") as file:
                    print(json.dumps(entry), file=file)
