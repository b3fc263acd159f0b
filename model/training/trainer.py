"""The state of a training run: one step at a time, saved whole and restored exactly."""

import copy
import logging
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from formats.atomic import atomic_file
from formats.errors import UsageError
from model.checkpoints.catalogue import WEIGHTS_NAME
from model.checkpoints.weights import save_weights
from model.core.runtime import choose_dtype, core_pool
from model.core.spec import ModelSpec
from model.training.config import TrainingConfig
from model.training.losses import output_losses
from model.training.optimiser import learning_rate, make_optimisers

CHECKPOINT_NAME = "checkpoint.pt"
# How long training goes on, where it runs and what it reports may change between runs.
_MAY_CHANGE = {"output", "steps", "validation", "checkpoint_every", "device", "precision", "threads", "loader_workers"}

logger = logging.getLogger(__name__)


class Trainer:
    """`learner` is the part of `network` that is trained; `averaged` holds the weights that are saved."""

    def __init__(self, config: TrainingConfig, spec: ModelSpec, network: nn.Module, device: torch.device) -> None:
        self.config, self.device, self.step = config, device, 0
        self._spec, self._network = spec, network.to(device)
        self.averaged = copy.deepcopy(network).eval().requires_grad_(False)
        self._learner = network.get_submodule(
            config.network.removeprefix("paper_") if spec.network == "paper" else ""
        ).train()
        self._optimisers = make_optimisers(self._learner, config.optimiser)
        self._is_reduced = choose_dtype(config.precision, device) != torch.float32
        self._checkpoint = Path(config.output, CHECKPOINT_NAME)
        self.adversary = None
        if settings := config.adversarial:
            from model.baselines.adversarial import Adversary

            self.adversary = Adversary(settings.loss, settings.learning_rate, settings.mixup, device)

    @property
    def spec(self) -> ModelSpec:
        """The description that is saved with the weights."""
        return self._spec.model_copy(update={"trained_steps": (self._spec.trained_steps or 0) + self.step})

    def train_on(self, batch: dict[str, Tensor]) -> dict[str, float]:
        """Take one optimiser step, and return the losses by name."""
        settings = self.config.optimiser
        torch.manual_seed(self.config.seed * 1_000_003 + self.step)
        batch = {name: tensor.to(self.device, non_blocking=True) for name, tensor in batch.items()}
        losses = self._set_gradients(batch)
        norm = nn.utils.clip_grad_norm_(self._learner.parameters(), settings.clip_norm or torch.inf)
        if not norm.isfinite():
            raise UsageError(f"Training diverged at step {self.step}. Lower optimiser.learning_rate and run again.")
        for optimiser in self._optimisers:
            for group in optimiser.param_groups:
                group["lr"] = learning_rate(self.step, self.config.steps, settings)
            optimiser.step()
        self.step += 1
        self._update_average()
        return losses

    def _set_gradients(self, batch: dict[str, Tensor]) -> dict[str, float]:
        """To the mean over the batch's parts. Returns the losses."""
        count = self.config.batch_parts
        parts = [{name: tensor.chunk(count)[index] for name, tensor in batch.items()} for index in range(count)]
        gradients, losses = zip(*(core_pool(count).map if count > 1 else map)(self._gradients, parts), strict=True)
        for parameter, shares in zip(self._learner.parameters(), zip(*gradients, strict=True), strict=True):
            parameter.grad = None if shares[0] is None else torch.stack(shares).mean(0)
        return {name: sum(part[name].item() for part in losses) / count for name in losses[0]}

    def _gradients(self, batch: dict[str, Tensor]) -> tuple[tuple[Tensor, ...], dict[str, Tensor]]:
        with torch.autocast(self.device.type, torch.bfloat16, enabled=self._is_reduced):
            # A network that learns from excerpts, not from rolls, has losses of its own.
            own_losses = getattr(self._learner, "losses", None)
            logits = {} if own_losses else self._learner(batch["audio"])
            losses = own_losses(batch) if own_losses else {}
        losses |= output_losses(logits, batch)
        weights = {str(name): weight for name, weight in self.config.loss_weights.items()}
        total = torch.stack([loss * weights.get(name, 1) for name, loss in losses.items()]).sum()
        if self.adversary and self.config.adversarial:
            # Dividing this term, rather than multiplying the other, keeps the meaning of clip_norm.
            losses["adversarial"] = self.adversary.transcribers_loss(logits, batch)
            total = total + losses["adversarial"] / self.config.adversarial.own_loss_weight
        gradients = torch.autograd.grad(total, list(self._learner.parameters()), allow_unused=True)
        if self.adversary:
            losses["discriminator"] = torch.tensor(self.adversary.learn(logits, batch))
        return gradients, {"loss": total} | losses

    def _update_average(self) -> None:
        share = 1 / max(1, min(self.config.optimiser.average_steps, self.step / 8))
        for mean, latest in zip(self.averaged.state_dict().values(), self._network.state_dict().values(), strict=True):
            if mean.is_floating_point():
                mean.lerp_(latest, share)

    def save(self) -> None:
        """Write the weights and the checkpoint to the config's `output`."""
        state = {
            "step": self.step,
            "config": self._fixed_settings(),
            "network": self._network.state_dict(),
            "averaged": self.averaged.state_dict(),
            "optimisers": [optimiser.state_dict() for optimiser in self._optimisers],
            **({"adversary": self.adversary.state_dict()} if self.adversary else {}),
        }
        # Weights first, so that a checkpoint at the last step never stands beside older weights.
        save_weights(Path(self.config.output, WEIGHTS_NAME), self.averaged, self.spec)
        with atomic_file(self._checkpoint) as file:
            torch.save(state, file)

    def restore(self) -> None:
        """Load the checkpoint, if there is one. Raises `UsageError` if it was trained with another config."""
        if not self._checkpoint.exists():
            return
        try:
            state = torch.load(self._checkpoint, self.device, weights_only=True)
            self._check_config(state)
            self._network.load_state_dict(state["network"])
            self.averaged.load_state_dict(state["averaged"])
            for optimiser, saved in zip(self._optimisers, state["optimisers"], strict=True):
                optimiser.load_state_dict(saved)
            if self.adversary:
                self.adversary.load_state_dict(state["adversary"])
        except UsageError:
            raise
        except Exception as error:
            raise UsageError(
                f"{self._checkpoint} is damaged, or is from another network or optimiser. Choose another `output`."
            ) from error
        self.step = state["step"]

    def _fixed_settings(self) -> dict[str, Any]:
        return self.config.model_dump(mode="json", exclude=_MAY_CHANGE)

    def _check_config(self, state: dict[str, Any]) -> None:
        if "config" not in state:
            logger.warning("%s stores no config, so it is assumed to be from this one.", self._checkpoint)
        then, now = state.get("config", {}), self._fixed_settings()
        # A setting that a later version has added is not compared.
        differences = [
            f"{name} {then[name]}, not {now[name]}" for name in now if then.get(name, now[name]) != now[name]
        ]
        if state["step"] > self.config.steps:
            differences.append(f"{state['step']} steps, not {self.config.steps}")
        if differences:
            raise UsageError(
                f"{self._checkpoint} was trained with {'; '.join(differences)}. Use its config, or choose another "
                "`output`. To go on from its weights with other settings, name them as `init_from`."
            )
