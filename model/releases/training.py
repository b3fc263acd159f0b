"""Train the key-release network on MIDI alone: `python -m model.releases.training --help`."""

import argparse
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import safetensors.torch
import torch
from torch import Tensor
from tqdm import tqdm, trange

from formats.atomic import write_atomically
from formats.manifest.dataset import read_pieces
from formats.midi import read_midi
from formats.performance import Array, Pedals, Performance
from model.core.runtime import reuse_freed_memory
from model.releases.evidence import Sounding, duration_bin
from model.releases.network import ReleaseNetwork

_BATCH_SIZE, _NOTES = 16, 128
_IGNORED = -100


def as_transcribed(played: Performance, rng: np.random.Generator) -> Performance:
    """Augment a performance with a random key and tempo, missed notes, and noise in velocities and times."""
    played = played.transposed(int(rng.integers(-3, 4))).retimed(float(np.exp(rng.normal(0, 0.08))))
    notes, pedals, fault = played.notes, played.pedals, rng.uniform(0, 1)
    velocity = notes.velocity + fault * (rng.normal(0, 9) + rng.normal(0, 6, len(notes)))
    onset = np.minimum(notes.onset + fault * rng.normal(0, 0.008, len(notes)), notes.offset - 0.001)
    notes = replace(notes, onset=onset, velocity=velocity)[rng.random(len(notes)) > 0.06 * fault]
    press = np.clip(
        pedals.onset + fault * rng.normal(0, 0.05, len(pedals)), np.append(0, pedals.offset)[:-1], pedals.offset
    )
    return Performance(notes[np.lexsort((notes.pitch, notes.onset))], Pedals.of(press, pedals.offset))


def draw_example(pieces: Sequence[Performance], rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """Return the two feature arrays and the target duration bins for a random run of 128 notes."""
    piece = pieces[int(rng.integers(len(pieces)))]
    start = int(rng.integers(max(1, len(piece.notes) - 2 * _NOTES)))
    played = as_transcribed(replace(piece, notes=piece.notes[start : start + 2 * _NOTES]), rng)
    sounding, notes = Sounding.of(played), played.notes
    wanted = np.where(sounding.earliest < sounding.notes.offset, duration_bin(notes.offset - notes.onset), _IGNORED)
    return *sounding.evidence(0, _NOTES), wanted[:_NOTES]


def fit(pieces: Sequence[Performance], steps: int) -> ReleaseNetwork:
    """Return a network trained for `steps` batches on performances whose notes end at key releases."""
    torch.manual_seed(0)
    network, rng = ReleaseNetwork(), np.random.default_rng(0)
    optimiser = torch.optim.AdamW(network.parameters(), weight_decay=0.05, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 4e-3, total_steps=steps, pct_start=0.1)
    for _ in trange(steps, desc="Training", mininterval=5):
        examples = [draw_example(pieces, rng) for _ in range(_BATCH_SIZE)]
        scalars, rolls, wanted = (torch.from_numpy(np.stack(part)) for part in zip(*examples, strict=True))
        costs: Tensor = torch.nn.functional.cross_entropy(network(scalars, rolls).mT, wanted, reduction="none")
        optimiser.zero_grad()
        torch.autograd.backward(costs.mean())
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1)
        optimiser.step()
        schedule.step()
    return network.eval()


def main(argv: Sequence[str] | None = None) -> None:
    """Train the network and write its weights."""
    parser = argparse.ArgumentParser(description="Train the model that infers key releases.")
    parser.add_argument("--dataset", required=True, help="a table in MAESTRO's columns; only its MIDI is read")
    parser.add_argument("--split", default="train")
    parser.add_argument("--output", required=True, help="the weights file to write")
    parser.add_argument("--steps", type=int, default=4000)
    arguments = parser.parse_args(argv)
    reuse_freed_memory()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    pieces = [read_midi(piece.midi) for piece in tqdm(read_pieces(arguments.dataset, arguments.split), "Reading")]
    usable = [piece for piece in pieces if len(piece.notes) >= 2 * _NOTES and len(piece.pedals)]
    if not usable:
        parser.error(f"no piece has a pedal and {2 * _NOTES} notes")
    weights = {name: tensor.half() for name, tensor in fit(usable, arguments.steps).state_dict().items()}
    write_atomically(arguments.output, safetensors.torch.save(weights))


if __name__ == "__main__":
    main()
