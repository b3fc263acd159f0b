"""The solo-piano score of every recording in the public data, and of degraded copies of the test pianos."""

import argparse
import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import safetensors.torch

import model
from benchmarks.degraded import copies
from benchmarks.measuring import print_table
from formats.audio.decoding import read_samples
from formats.audio.media_files import media_files
from formats.audio.waveform import SAMPLE_RATE, Waveform
from formats.performance import Array, Performance
from model.core.runtime import reuse_freed_memory
from model.quality.piano_solo import PartialsNetwork, SoloAnalysis
from model.training.solo.examples import recording_folds

_IS_PIANO = {"real": True, "not_piano": False, "more_piano": True, "unlabelled": True, "other_music": False}
_DEGRADED_S = 29.5


def _recordings(data: Path) -> Iterator[tuple[str, bool, Path, Array]]:
    """Yield (row of the table, whether it is solo piano, path, samples)."""
    for folder, is_piano in _IS_PIANO.items():
        for index, name in enumerate(media_files(str(data / folder))):
            path = data / folder / name
            audio = read_samples(path)
            yield folder, is_piano, path, audio
            if folder == "real":
                start = audio[: round(_DEGRADED_S * SAMPLE_RATE)]
                for fault, worse, _ in itertools.islice(
                    copies(start, Performance(), np.random.default_rng(index)), 1, 5
                ):
                    yield f"real: {fault}", True, path, worse


def main() -> None:
    """Print the range of scores in each folder, and its margin from 0.5."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help=f"the folder that holds {', '.join(_IS_PIANO)}")
    parser.add_argument(
        "--fold_weights", type=Path, help="score training recordings with the weights that left them out"
    )
    parser.add_argument("--output", type=Path, help="a CSV file for each recording's scores")
    arguments = parser.parse_args()
    reuse_freed_memory()
    data, transcriber, rows = arguments.data, model.load("compact"), []
    folds = recording_folds([data / "more_piano", data / "unlabelled"]) | recording_folds([data / "other_music"])
    for title, is_piano, path, audio in _recordings(data):
        networks: dict[str, PartialsNetwork | None] = {title: None}
        if arguments.fold_weights and path in folds:
            networks[f"{title}, held out"] = held_out = PartialsNetwork().eval()
            held_out.load_state_dict(
                safetensors.torch.load_file(arguments.fold_weights / f"{folds[path][1]}.safetensors")
            )
        notes, waveform = transcriber.transcribe(audio).notes, Waveform(audio)
        for name, network in networks.items():
            analysis = SoloAnalysis(waveform, partials_network=network)
            measures = analysis.measures(notes)
            stretches = pd.DataFrame(measures["non_piano"], columns=["start_s", "end_s"])
            rows.append(
                {
                    "set": name,
                    "file": path.name,
                    "is_piano": is_piano,
                    "score": measures["piano_solo_score"],
                    "audio_only": analysis.measures()["piano_solo_score"],
                    "non_piano_s": (stretches.end_s - stretches.start_s).sum(),
                    "duration_s": waveform.duration_s,
                }
            )
        if arguments.output:
            pd.DataFrame(rows).to_csv(arguments.output, index=False)
    table = [
        [
            str(name),
            str(len(part)),
            f"{part.score.min():.2f} to {part.score.max():.2f}",
            f"{np.where(part.is_piano, part.score - 0.5, 0.5 - part.score).min():+.2f}",
            f"{part.audio_only.min():.2f} to {part.audio_only.max():.2f}",
            f"{part.non_piano_s.sum() / part.duration_s.sum():.1%}",
        ]
        for name, part in pd.DataFrame(rows).groupby("set", sort=False)
    ]
    print_table(["Set", "Recordings", "Scores", "Margin", "Without notes", "Time in `non_piano`"], table)


if __name__ == "__main__":
    main()
