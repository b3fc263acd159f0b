"""Fit the solo-piano model to rendered clips: `python -m model.training.solo.fitting --help`.

The partials network is trained once for each fold, without that fold. The final regression is fitted to those held-out
outputs, so it learns how far to trust the network on sources that it has not heard.
"""

import argparse
import csv
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import safetensors.torch
import torch
from scipy.optimize import minimize
from scipy.special import expit
from torch import Tensor
from tqdm import tqdm

import model
from formats.atomic import atomic_file, write_atomically
from formats.audio.decoding import read_samples
from formats.audio.waveform import SAMPLE_RATE
from formats.digests import file_sha256, text_digest
from formats.performance import Array, Notes
from model.core.assets import ASSETS
from model.core.runtime import reuse_freed_memory
from model.quality.piano_solo import WINDOW_S, PartialsNetwork, Windows, analyse_windows
from model.training.solo.examples import CLIP_S, FOLDS, TABLE

_WINDOWS_PER_CLIP = CLIP_S // WINDOW_S
_BATCH_SIZE, _PARTIALS_PER_EXAMPLE = 64, 96
# A window this far below its clip's level may hold none of the instrument that the clip is labelled with.
_QUIETEST = 0.1
# The compact model was trained on these pianos and is too sure of their notes, so the notes' weights are shrunk more.
_RIDGE, _NOTES_RIDGE = 1.0, 10.0


def _analyse(path: Path) -> tuple[Windows, Array]:
    """A clip's windows, with no output of the partials network yet, and that network's input."""
    audio = np.resize(read_samples(path), (_WINDOWS_PER_CLIP, WINDOW_S * SAMPLE_RATE))
    logits, found, levels = analyse_windows(audio)
    starts = np.arange(_WINDOWS_PER_CLIP) * float(WINDOW_S)
    windows = Windows(starts, starts + WINDOW_S, levels, logits, np.zeros(len(starts)), found.hertz, found.power)
    return windows, found.features.reshape(len(starts), -1, found.features.shape[-1]).astype(np.float16)


def _transcriptions(paths: Sequence[Path]) -> list[Notes]:
    """The compact model's notes for each clip, cached beside it until the clip or the model changes."""
    transcriber, notes = model.load("compact"), []
    weights = file_sha256(ASSETS / "compact.safetensors")
    for path in tqdm(paths, "Transcribing", mininterval=5):
        cache = path.with_suffix(f".{text_digest(weights + file_sha256(path))}.npz")
        if not cache.exists():
            columns = transcriber.transcribe(path).as_transcribed().notes.columns()
            with atomic_file(cache, durable=False) as file:
                np.savez(file, allow_pickle=False, **columns)
        with np.load(cache) as saved:
            notes.append(Notes.of(**saved))
    return notes


def train_network(features: Tensor, is_piano: Array, rows: Array, steps: int) -> PartialsNetwork:
    """Return a network trained for `steps` on the given `rows` of [windows, partials, features]."""
    torch.manual_seed(0)
    network, targets = PartialsNetwork(), torch.from_numpy(is_piano * 0.98 + 0.01).float()
    optimiser = torch.optim.AdamW(network.parameters(), weight_decay=0.05, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 1e-2, total_steps=steps, pct_start=0.1)
    for _ in range(steps):
        batch = torch.from_numpy(rows)[torch.randint(len(rows), (_BATCH_SIZE,))]
        cells = batch[:, None] * features.shape[1] + torch.randperm(features.shape[1])[:_PARTIALS_PER_EXAMPLE]
        inputs = features.flatten(0, 1).index_select(0, cells.ravel()).unflatten(0, cells.shape).float()
        loss = torch.nn.functional.binary_cross_entropy_with_logits(network(inputs), targets[batch])
        optimiser.zero_grad()
        torch.autograd.backward(loss)
        optimiser.step()
        schedule.step()
    return network.eval()


def fit_regression(evidence: Array, is_piano: Array) -> Array:
    """Return the weights of a ridge logistic regression on rows of `Windows.evidence`."""
    ridge = np.where(np.arange(evidence.shape[1]) < 3, _RIDGE, _NOTES_RIDGE)

    def loss(weights: Array) -> tuple[float, Array]:
        log_odds = evidence @ weights
        value = np.logaddexp(0, np.where(is_piano, -log_odds, log_odds)).sum() + ridge @ weights**2
        return value, evidence.T @ (expit(log_odds) - is_piano) + 2 * ridge * weights

    weights: Array = minimize(loss, np.zeros(evidence.shape[1]), jac=True, method="L-BFGS-B").x
    return weights


def _print_fit(title: str, log_odds: Array, is_piano: Array) -> None:
    """Log loss, error rate, and the expected calibration error over ten bins."""
    probability = expit(log_odds)
    loss = np.logaddexp(0, np.where(is_piano, -log_odds, log_odds)).mean()
    gap = np.abs(np.bincount((probability * 10).astype(int), probability - is_piano)).sum() / len(is_piano)
    wrong = np.mean((log_odds > 0) != is_piano)
    print(f"{title}: log loss {loss:.3f}, {wrong:.1%} wrong, calibration error {gap:.3f}, {len(is_piano):,} windows")


def main(argv: Sequence[str] | None = None) -> None:
    """Write the weights that `--output` names, and print the held-out fit."""
    parser = argparse.ArgumentParser(description="Fit the solo-piano model.")
    parser.add_argument("clips", type=Path, help="the --output of model.training.solo.examples")
    parser.add_argument("--output", required=True, help="the weights file to write")
    parser.add_argument("--fold_output", type=Path, help="a folder for the weights that were fitted without each fold")
    parser.add_argument("--transcribed", type=int, default=1500, help="how many clips the notes' weights are fitted to")
    parser.add_argument("--steps", type=int, default=4000)
    arguments = parser.parse_args(argv)
    reuse_freed_memory()
    table = list(csv.DictReader((arguments.clips / TABLE).read_text().splitlines()))
    paths = [arguments.clips / row["file"] for row in table]
    notes = _transcriptions(paths[: arguments.transcribed])
    clips, inputs = zip(*map(_analyse, tqdm(paths, "Analysing", mininterval=5)), strict=True)
    features = torch.from_numpy(np.concatenate(inputs))
    is_piano = np.repeat([row["category"].endswith("_piano") for row in table], _WINDOWS_PER_CLIP)
    folds = np.repeat([int(row["fold"]) for row in table], _WINDOWS_PER_CLIP)
    is_usable = np.concatenate([clip.level > _QUIETEST * np.sqrt(np.square(clip.level).mean()) for clip in clips])

    # The last selection, and so the last network, leaves nothing out.
    selections = [is_usable & (folds != fold) for fold in range(FOLDS + 1)]
    networks = [train_network(features, is_piano, np.flatnonzero(rows), arguments.steps) for rows in selections]
    with torch.inference_mode():
        held_out = [
            replace(clip, partials_log_odds=networks[int(row["fold"])](torch.from_numpy(own).float()).numpy())
            for clip, own, row in zip(clips, inputs, table, strict=True)
        ]
    evidence = {
        "audio_weights": Windows.joined(held_out).evidence(),
        "note_weights": np.concatenate([clip.evidence(own) for clip, own in zip(held_out, notes, strict=False)]),
    }
    compared = np.flatnonzero(is_usable[: len(evidence["note_weights"])])
    for title, column in (("Spectrogram network", 2), ("Partials network", 1)):
        _print_fit(title, evidence["audio_weights"][compared, column], is_piano[compared])
    for title, (name, own) in zip(("Both", "Both, and the notes"), evidence.items(), strict=True):
        for network, rows in zip(networks, selections, strict=True):
            fitted = np.flatnonzero(rows[: len(own)])
            network.get_buffer(name).copy_(torch.from_numpy(fit_regression(own[fitted], is_piano[fitted])))
        weights = np.stack([network.get_buffer(name).numpy() for network in networks])
        _print_fit(title, (own[compared] * weights[folds[compared]]).sum(1), is_piano[compared])

    write_atomically(arguments.output, safetensors.torch.save(networks[-1].state_dict()))
    if arguments.fold_output:
        arguments.fold_output.mkdir(parents=True, exist_ok=True)
        for fold, network in enumerate(networks[:-1]):
            write_atomically(
                arguments.fold_output / f"{fold}.safetensors", safetensors.torch.save(network.state_dict())
            )


if __name__ == "__main__":
    main()
