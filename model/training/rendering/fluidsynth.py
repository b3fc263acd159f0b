"""Render MIDI with a SoundFont, through the `fluidsynth` program."""

import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path

import mido

from formats.audio.decoding import read_samples
from formats.audio.waveform import SAMPLE_RATE
from formats.errors import UsageError
from formats.midi import TICKS_PER_SECOND, midi_bytes
from formats.performance import Array, Performance


def play(performance: Performance, soundfont: str, programs: Sequence[int] = (0,), each_s: float = 0) -> Array:
    """Return dry mono audio at 16 kHz, using each General MIDI program in turn for `each_s` seconds.

    Program 0 is the grand piano. Raises `UsageError` if fluidsynth or the SoundFont is missing.
    """
    if not shutil.which("fluidsynth"):
        raise UsageError("SoundFonts need the fluidsynth program (on Debian: apt-get install fluidsynth).")
    if not Path(soundfont).is_file():
        raise UsageError(f"No such SoundFont: {soundfont}")
    with tempfile.TemporaryDirectory() as folder:
        score, sound = Path(folder, "score.mid"), Path(folder, "sound.wav")
        score.write_bytes(midi_bytes(performance))
        file = mido.MidiFile(score)
        del file.tracks[1][0]
        step = round(each_s * TICKS_PER_SECOND)
        file.tracks[0] += [
            mido.Message("program_change", program=program, time=step if index else 0)
            for index, program in enumerate(programs)
        ]
        file.save(score)
        options = ["-niq", "-R0", "-C0", "-Ofloat", f"-r{2 * SAMPLE_RATE}", "-o", "synth.dynamic-sample-loading=1"]
        command = ["fluidsynth", *options, "-F", str(sound), str(Path(soundfont).resolve()), str(score)]
        result = subprocess.run(command, capture_output=True, text=True, check=False)
        if result.returncode:
            raise UsageError(f"fluidsynth could not play {soundfont}: {result.stderr.strip()}")
        return read_samples(sound)
