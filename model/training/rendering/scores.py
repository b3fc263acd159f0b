"""Performances to render, cut into random excerpts."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from formats.performance import PedalDepth, Pedals, Performance


@dataclass(frozen=True)
class Score:
    """A performance to render, with its continuous sustain pedal curve."""

    performance: Performance
    pedal_depth: PedalDepth

    def retimed(self, scale: float = 1.0, shift: float = 0.0) -> Score:
        """Return a copy with each time `t`, in seconds, replaced by `t * scale + shift`."""
        return Score(self.performance.retimed(scale, shift), self.pedal_depth.retimed(scale, shift))

    def varied(self, rng: np.random.Generator) -> Score:
        """Return a copy in a random key and tempo, and one time in ten without the pedal."""
        performance = self.performance.transposed(int(rng.integers(-4, 5)))
        score = Score(performance, self.pedal_depth)
        if rng.random() < 0.1:
            score = Score(replace(performance, pedals=Pedals.of()), PedalDepth.of(Pedals.of()))
        return score.retimed(float(np.exp(rng.normal(0, 0.1))))

    def played_harder(self, steps: int) -> Score:
        """Return a copy with `steps` added to each MIDI velocity, clipped to the usable range."""
        notes = self.performance.notes
        harder = replace(notes, velocity=np.clip(notes.velocity + steps, np.minimum(notes.velocity, 8), 126))
        return replace(self, performance=replace(self.performance, notes=harder))

    def excerpt(self, lead_in_s: float, length_s: float, rng: np.random.Generator) -> Score:
        """Return a random excerpt of `lead_in_s + length_s` seconds, timed from the start of the lead-in."""
        notes, duration_s = self.performance.notes, lead_in_s + length_s
        start_s = rng.uniform(-lead_in_s, max(0, self.performance.end - duration_s))
        if len(notes) and rng.random() < 0.7:
            # Around a random note rather than a random time: dense passages hold most of the notes and the errors.
            start_s = rng.choice(notes.onset) - rng.uniform(lead_in_s, duration_s)
        moved = self.retimed(shift=-start_s)
        played = moved.performance.overlapping(0, duration_s + 1)
        return replace(moved, performance=replace(played, notes=played.notes[played.notes.onset >= 0]))
