"""Render degraded recordings with known notes, for fitting `estimated_f1`. Run it as a module; see `--help`."""

import argparse
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from tqdm import trange

from formats.audio.waveform import SAMPLE_RATE
from formats.audio.writer import write_audio
from formats.config_file import read_yaml, validated
from formats.midi import midi_bytes
from model.training.clips import RecordedClips, RenderedClips
from model.training.config import RecordedData, TrainingConfig
from model.training.rendering.acoustics import read_rooms
from model.training.rendering.degradations import degraded_at_random

_CLIP_S = 15
_FEWEST_NOTES = 50
_RECORDED_EVERY = 3


def main(argv: Sequence[str] | None = None) -> None:
    """Write degraded 15 s clips, their MIDI and `pieces.csv` into the folder that `--output` names."""
    parser = argparse.ArgumentParser(description="Render a dataset for `piano-corpus evaluate` and then `calibrate`.")
    parser.add_argument("--config", required=True, help="a training config with a rendered data source")
    parser.add_argument("--output", required=True, type=Path, help="the folder to fill")
    parser.add_argument("--split", default="validation", help="the MIDI to play, which the model has not learnt")
    parser.add_argument("--recordings", help="a folder of real piano with MIDI, from which every third clip is cut")
    parser.add_argument("--pieces", type=int, default=200, help="how many clips to draw; sparse ones are left out")
    arguments = parser.parse_args(argv)
    config = validated(TrainingConfig, read_yaml(arguments.config))
    data = next(data for data in config.data if data.kind == "rendered")
    rooms, rng = read_rooms(config.rooms), np.random.default_rng(0)
    rendered = RenderedClips(data.model_copy(update={"split": arguments.split}), rooms)
    lines = ["audio_filename,midi_filename"]
    with tempfile.TemporaryDirectory() as cache:
        recorded = None
        if arguments.recordings:
            settings = RecordedData(kind="recorded", dataset=arguments.recordings, augment=True, overlay_share=0)
            recorded = RecordedClips(settings, rooms, Path(cache))
        for index in trange(arguments.pieces, desc="Rendering"):
            source = recorded if recorded and index % _RECORDED_EVERY == 0 else rendered
            clip = source.draw(_CLIP_S * SAMPLE_RATE, rng)
            notes = clip.labels.notes[(clip.labels.notes.onset >= 0) & (clip.labels.notes.onset < _CLIP_S)]
            if len(notes) >= _FEWEST_NOTES:
                write_audio(arguments.output / f"{index}.flac", degraded_at_random(clip.audio, rooms, rng))
                (arguments.output / f"{index}.mid").write_bytes(midi_bytes(replace(clip.labels, notes=notes)))
                lines.append(f"{index}.flac,{index}.mid")
    (arguments.output / "pieces.csv").write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    main()
