"""Train the solo-piano classifier: `python -m model.training.solo_training --help`."""

import argparse
from collections.abc import Sequence

import numpy as np
import safetensors.torch
import torch
from torch import Tensor
from tqdm import trange

from formats.atomic import write_atomically
from formats.audio.waveform import SAMPLE_RATE
from formats.config_file import read_yaml, validated
from model.core.runtime import reuse_freed_memory
from model.quality.piano_solo import KINDS, WINDOW_S, SoloNetwork
from model.training.config import TrainingConfig
from model.training.solo_clips import SoloClips

_SHARES = (0.42, 0.42, 0.09, 0.07)
_BATCH_SIZE = 32


def make_examples(clips: SoloClips, count: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    network, kinds = SoloNetwork(), rng.choice(len(KINDS), count, p=_SHARES)
    audio = (clips.draw(KINDS[kinds[index]], WINDOW_S * SAMPLE_RATE) for index in trange(count, desc="Rendering"))
    spectrograms = [network.spectrogram(torch.from_numpy(clip).float()[None]) for clip in audio]
    return torch.cat(spectrograms), torch.from_numpy(kinds)


def fit(spectrograms: Tensor, kinds: Tensor, steps: int) -> SoloNetwork:
    network = SoloNetwork()
    optimiser = torch.optim.AdamW(network.parameters(), weight_decay=0.05)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 5e-3, total_steps=steps, pct_start=0.1)
    for _ in trange(steps, desc="Training"):
        chosen, start = torch.randint(len(kinds), (_BATCH_SIZE,)), int(torch.randint(16, ()))
        batch = spectrograms[chosen, start : start - 16].roll(int(torch.randint(-2, 3, ())), dims=2)
        loss = torch.nn.functional.cross_entropy(network(batch), kinds[chosen], label_smoothing=0.01)
        optimiser.zero_grad()
        torch.autograd.backward(loss)
        optimiser.step()
        schedule.step()
    return network.eval()


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description="Train the solo-piano classifier.")
    parser.add_argument("--config", required=True, help="a training config, whose data supplies the pianos and rooms")
    parser.add_argument("--soundfonts", required=True, nargs="+", help="General MIDI SoundFonts")
    parser.add_argument("--output", required=True, help="the weights file to write")
    parser.add_argument("--clips", type=int, default=7000)
    parser.add_argument("--steps", type=int, default=2500)
    arguments = parser.parse_args(argv)
    reuse_freed_memory()
    torch.manual_seed(0)
    rng = np.random.default_rng(0)
    clips = SoloClips(validated(TrainingConfig, read_yaml(arguments.config)), arguments.soundfonts, rng)
    network = fit(*make_examples(clips, arguments.clips, rng), arguments.steps)
    write_atomically(arguments.output, safetensors.torch.save(network.state_dict()))


if __name__ == "__main__":
    main()
