"""Train the solo-piano model's spectrogram network: `python -m model.training.solo_training --help`."""

import argparse
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import safetensors.torch
import torch
from torch import Tensor
from tqdm import trange

from formats.atomic import write_atomically
from formats.audio.decoding import read_samples
from formats.audio.media_files import media_files
from formats.audio.waveform import SAMPLE_RATE, Waveform
from formats.config_file import read_yaml, validated
from formats.performance import Array
from model.core.runtime import reuse_freed_memory
from model.quality.piano_solo import KINDS, WINDOW_S, SoloNetwork, piano_solo_measures
from model.training.config import TrainingConfig
from model.training.solo_clips import SoloClips

_SHARES = (0.45, 0.43, 0.06, 0.06)
_BATCH_SIZE = 32
_SHARE_OF_FINE_TUNING = 0.3


def make_examples(clips: SoloClips, count: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """Return `count` random spectrograms, [count, frames, bands], and the index of each one's class in `KINDS`."""
    return _traced_examples(clips, count, rng)[:2]


def _traced_examples(clips: SoloClips, count: int, rng: np.random.Generator) -> tuple[Tensor, Tensor, list[set[Path]]]:
    """Spectrograms, kinds, and the real recordings in each."""
    network, kinds, spectrograms, heard = SoloNetwork(), rng.choice(len(KINDS), count, p=_SHARES), [], []
    for index in trange(count, desc="Rendering", mininterval=5):
        clip = clips.draw(KINDS[kinds[index]], WINDOW_S * SAMPLE_RATE)
        spectrograms.append(network.spectrogram(torch.from_numpy(clip).float()[None]))
        heard.append(clips.heard)
    return torch.cat(spectrograms), torch.from_numpy(kinds), heard


def fit(spectrograms: Tensor, kinds: Tensor, steps: int, init_from: str | None = None) -> SoloNetwork:
    """Return a network trained for `steps` on the output of `make_examples`.

    With `init_from`, those weights move only 30% of the way to the fine-tuned ones, which overfit.
    """
    network = SoloNetwork().to(memory_format=torch.channels_last)  # type: ignore[call-overload]
    before = safetensors.torch.load_file(init_from) if init_from else {}
    network.load_state_dict(before, strict=bool(init_from))
    optimiser = torch.optim.AdamW(network.parameters(), weight_decay=0.05)
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimiser, 6e-4 if init_from else 5e-3, total_steps=steps, pct_start=0.1
    )
    for _ in trange(steps, desc="Training", mininterval=5):
        chosen, start = torch.randint(len(kinds), (_BATCH_SIZE,)), int(torch.randint(16, ()))
        batch = spectrograms[chosen, start : start - 16].roll(int(torch.randint(-2, 3, ())), dims=2)
        loss = torch.nn.functional.cross_entropy(network(batch), kinds[chosen], label_smoothing=0.01)
        optimiser.zero_grad()
        torch.autograd.backward(loss)
        optimiser.step()
        schedule.step()
    for name, value in network.state_dict().items():
        if before and value.is_floating_point():
            value.copy_(before[name].lerp(value, _SHARE_OF_FINE_TUNING))
    trained: SoloNetwork = network.to(memory_format=torch.contiguous_format).eval()
    return trained


def _recordings(folder: str | None) -> dict[Path, Array]:
    return {Path(folder, name): read_samples(Path(folder, name)) for name in media_files(folder)} if folder else {}


def main(argv: Sequence[str] | None = None) -> None:
    """Render the examples, train, and write the weights that `--output` names."""
    parser = argparse.ArgumentParser(description="Train the solo-piano model's spectrogram network.")
    parser.add_argument("--config", required=True, help="a training config, whose data supplies the pianos and rooms")
    parser.add_argument("--soundfonts", required=True, nargs="+", help="General MIDI SoundFonts")
    parser.add_argument("--output", required=True, help="the weights file to write")
    parser.add_argument("--other_music", help="a folder of real recordings that are not solo piano")
    parser.add_argument("--pianos", help="a folder of real solo piano, beyond the config's")
    parser.add_argument("--init_from", help="weights to fine-tune")
    parser.add_argument("--folds", type=int, default=0, help="first print those recordings' scores, held out in turn")
    parser.add_argument("--clips", type=int, default=7000)
    parser.add_argument("--steps", type=int, default=2500)
    arguments = parser.parse_args(argv)
    reuse_freed_memory()
    torch.manual_seed(0)
    rng = np.random.default_rng(0)
    other, pianos = _recordings(arguments.other_music), _recordings(arguments.pianos)
    clips = SoloClips(validated(TrainingConfig, read_yaml(arguments.config)), arguments.soundfonts, rng, other, pianos)
    spectrograms, kinds, heard = _traced_examples(clips, arguments.clips, rng)
    for fold in range(arguments.folds):
        held_out = dict(list((other | pianos).items())[fold :: arguments.folds])
        is_kept = torch.tensor([not own & held_out.keys() for own in heard])
        network = fit(spectrograms[is_kept], kinds[is_kept], arguments.steps, arguments.init_from)
        for path, audio in held_out.items():
            print(f"{piano_solo_measures(Waveform(audio), network)['piano_solo_score']:.2f}\t{path}", flush=True)
    network = fit(spectrograms, kinds, arguments.steps, arguments.init_from)
    write_atomically(arguments.output, safetensors.torch.save(network.state_dict()))


if __name__ == "__main__":
    main()
