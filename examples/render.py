"""Render the example recordings on the project's additive piano: `python examples/render.py`.

The music is in the public domain. Each token is a note, a chord joined by `+`, or `-` for a rest,
with its length in sixteenths after a colon unless that is 1.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from formats.audio.writer import write_audio
from formats.midi import midi_bytes
from formats.performance import Notes, Pedals, Performance
from model.training.rendering import acoustics
from model.training.rendering.pianos import additive_voice
from model.training.rendering.renderer import Piano

_LEAD_IN_S = 0.4
_SEMITONES = {"C": 0, "D": 2, "E": 4, "F": 5, "G": 7, "A": 9, "B": 11}


class Score(NamedTuple):
    """The length of a sixteenth in seconds, each voice's tokens, and pedal (down, up) times in sixteenths."""

    sixteenth_s: float
    voices: list[str]
    pedal: list[tuple[int, int]]


def _prelude_bar(chord: str) -> str:
    return " ".join([chord, *chord.split()[2:]] * 2)


_ELISE_TURN = "E5 D#5 E5 B4 D5 C5"
SCORES = {
    "bach_prelude": Score(
        0.21,
        [" ".join(map(_prelude_bar, ["C4 E4 G4 C5 E5", "C4 D4 A4 D5 F5", "B3 D4 G4 D5 F5", "C4 E4 G4 C5 E5"]))],
        [(start, start + 8) for start in range(0, 64, 8)],
    ),
    "beethoven_fuer_elise": Score(
        0.23,
        [
            f"E5 D#5 {_ELISE_TURN} A4:2 - C4 E4 A4 B4:2 - E4 G#4 B4 C5:2 - E4 E5 D#5 "
            f"{_ELISE_TURN} A4:2 - C4 E4 A4 B4:2 - E4 C5 B4 A4:4",
            "-:8 A2 E3 A3 -:3 E2 E3 G#3 -:3 A2 E3 A3 -:9 A2 E3 A3 -:3 E2 E3 G#3 -:3 A2 E3 A3:2",
        ],
        [(8, 14), (14, 20), (20, 24), (32, 38), (38, 44), (44, 49)],
    ),
    "petzold_minuet": Score(
        0.125,
        [
            "D5:4 G4:2 A4:2 B4:2 C5:2 D5:4 G4:4 G4:4 E5:4 C5:2 D5:2 E5:2 F#5:2 G5:4 G4:4 G4:4 "
            "C5:4 D5:2 C5:2 B4:2 A4:2 B4:4 C5:2 B4:2 A4:2 G4:2 F#4:4 G4:2 A4:2 B4:2 G4:2 A4:12",
            "G3+B3+D4:8 A3:4 B3:12 C4:12 B3:12 A3:12 G3:12 D4:4 B3:4 G3:4 D4:4 D3:2 C4:2 B3:2 A3:2",
        ],
        [],
    ),
}


def perform(score: Score, rng: np.random.Generator) -> Performance:
    """Return the score as a performance, with small random changes of timing and velocity."""
    rows = []
    for number, voice in enumerate(score.voices):
        position = 0
        for token in voice.split():
            chord, _, written = token.partition(":")
            length = int(written or 1)
            for name in chord.split("+") if chord != "-" else []:
                pitch = 12 * (int(name[-1]) + 1) + _SEMITONES[name[0]] + ("#" in name)
                start, end = position + rng.normal(0, 0.03), position + length - 0.15 - 0.03 * length
                rows.append((start, end, pitch, 68 - 10 * number + rng.integers(-7, 8)))
            position += length
    # The pedal goes down just after the note, as pianists do it.
    pedals = Pedals.of([down + 0.6 for down, _ in score.pedal], [up for _, up in score.pedal])
    return Performance(Notes.of(*zip(*rows, strict=True)), pedals).retimed(score.sixteenth_s, _LEAD_IN_S)


def main() -> None:
    """Write each example's MP3 and MIDI file into `audio/`."""
    for seed, (name, score) in enumerate(SCORES.items()):
        rng = np.random.default_rng(seed)
        performance = perform(score, rng)
        audio = Piano(additive_voice(rng), rng).render(performance, performance.end + 0.8)
        path = Path(__file__).parent / "audio" / f"{name}.mp3"
        write_audio(path, acoustics.in_room(audio, [], 8, rng), bit_rate=40_000)
        path.with_suffix(".mid").write_bytes(midi_bytes(performance))


if __name__ == "__main__":
    main()
