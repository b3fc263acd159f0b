"""Render a performance on a piano with random properties: dampers, sympathetic resonance and action noise."""

import numpy as np
from scipy import fft
from scipy.signal import fftconvolve

from formats.audio.waveform import SAMPLE_RATE
from formats.performance import LOWEST_PITCH, Array, PedalDepth, Pedals, Performance
from model.training.rendering.acoustics import coloured_noise, decibels, rms
from model.training.rendering.noises import ActionNoises, of_another_piano
from model.training.rendering.pianos import Voice

_FIRST_UNDAMPED_PITCH = 90
_LONGEST_NOTE_S = 6.0
_CONTROL_RATE = 500
_INAUDIBLE_NEPERS = 6.0


class Piano:
    """One random instrument. Its velocity curve is fitted to real recordings: about 1/3 dB per MIDI velocity unit."""

    def __init__(
        self, voice: Voice, rng: np.random.Generator, tuning: float = 0, noises: ActionNoises | None = None
    ) -> None:
        """`tuning` is in semitones from A = 440 Hz."""
        self._voice, self._rng, self._noises = voice, rng, noises
        octaves = (np.arange(128) - 62) / 12
        stretch = rng.uniform(-0.15, 0.3) * octaves**3
        self._detuning = tuning + (stretch + rng.normal(0, rng.uniform(1, 4), 128)) / 100
        self._key_db = np.minimum(-0.3 * octaves, -rng.uniform(1.2, 3.0) * octaves) + rng.normal(0, 1, 128)
        self._db_per_velocity = rng.uniform(0.29, 0.39)
        self._damping = np.exp(rng.uniform(np.log(10), np.log(40)) + 0.2 * octaves + rng.normal(0, 0.2, 128))
        self._damping[_FIRST_UNDAMPED_PITCH:] = 0
        self._damper_delay_s, self._pedal_delay_s = rng.uniform(-0.01, 0.025), rng.uniform(-0.015, 0.035)
        # Dampers clear the strings near MIDI's threshold of 64, and rest on them fully somewhat below it.
        self._clearing_depth, self._damper_travel = rng.uniform(62, 72), rng.uniform(10, 26)
        self._extra_decay = max(0, rng.normal(0.1, 0.3))

    def gains(self, pitch: Array, velocity: Array) -> Array:
        """Return the amplitude gain of each note, from its MIDI pitch and velocity."""
        # The log term steepens the curve for the softest notes.
        touch_db = self._db_per_velocity * (0.7 * (velocity - 64) + 0.3 * 64 * np.log(np.maximum(velocity, 1) / 64))
        return decibels(touch_db + self._key_db[pitch])

    def steps_of(self, gain: float) -> float:
        """Convert an amplitude gain to the equivalent change in MIDI velocity, at medium velocities."""
        return float(20 * np.log10(gain) / self._db_per_velocity)

    def render(self, performance: Performance, duration_s: float, pedal_depth: PedalDepth | None = None) -> Array:
        """Return `duration_s` seconds of 16 kHz audio. Offsets are key releases; notes before time 0 are left out."""
        audio = np.zeros(round(duration_s * SAMPLE_RATE), np.float32)
        notes = performance.notes[(performance.notes.onset >= 0) & (performance.notes.onset < duration_s)]
        pedals = performance.pedals.retimed(shift=self._pedal_delay_s)
        depth = (pedal_depth or PedalDepth.of(performance.pedals)).retimed(shift=self._pedal_delay_s)
        gains, restrikes = self.gains(notes.pitch, notes.velocity), notes.next_strike()
        for onset, offset, pitch, velocity, gain, restrike in zip(
            notes.onset, notes.offset, notes.pitch, notes.velocity, gains, restrikes, strict=True
        ):
            time = np.arange(onset, min(onset + _LONGEST_NOTE_S, duration_s), 1 / _CONTROL_RATE)
            envelope = np.repeat(
                gain * self._envelope(time, pitch, offset, restrike, depth), SAMPLE_RATE // _CONTROL_RATE
            )
            sound = self._voice(int(pitch), int(velocity), self._detuning[pitch], len(envelope))
            _mix(audio, sound * envelope[: len(sound)].astype(np.float32), onset)
        loudness = float(np.median(gains)) if len(notes) else 1.0
        audio += loudness * self._action_noise(notes.offset, pedals, len(audio))
        return audio + self._resonance(audio, pedals)

    def _envelope(self, time: Array, pitch: int, release: float, restrike: float, depth: PedalDepth) -> Array:
        contact = np.clip((self._clearing_depth - depth.at(time)) / self._damper_travel, 0, 1) ** 1.5
        damped = contact * (time > max(release + self._damper_delay_s + self._rng.normal(0, 0.006), time[0] + 0.03))
        nepers = np.cumsum(self._damping[pitch] * damped + 60 * (time > restrike) + self._extra_decay) / _CONTROL_RATE
        # Felt leaves a faint tail that dies more slowly.
        nepers = np.minimum(nepers, 3.5 + 0.3 * nepers)
        envelope: Array = np.exp(-nepers[nepers < _INAUDIBLE_NEPERS])
        return envelope

    def _resonance(self, audio: Array, pedals: Pedals) -> Array:
        """Undamped strings ring in sympathy until the pedal lifts."""
        time = np.arange(2 * SAMPLE_RATE, dtype=np.float32) / SAMPLE_RATE
        strings = self._open_strings(len(time)) * np.exp(-time * self._rng.uniform(0.7, 2))
        strings *= decibels(self._rng.uniform(-24, -9)) / np.linalg.norm(strings)
        resonance = np.zeros_like(audio)
        for press, lift in np.clip(pedals.intervals() * SAMPLE_RATE, 0, len(audio)).astype(int):
            if lift > press:
                length = lift - press + SAMPLE_RATE // 3
                ringing = fftconvolve(audio[press:lift], strings[:length])[:length]
                ringing[lift - press :] *= np.exp(-time[: SAMPLE_RATE // 3] * self._damping[55])
                _mix(resonance, ringing, press / SAMPLE_RATE)
        return resonance

    def _open_strings(self, length: int) -> Array:
        """Noise with peaks at the strings' partials, which distinguishes this resonance from room reverberation."""
        pitch, order = np.arange(LOWEST_PITCH, _FIRST_UNDAMPED_PITCH), np.arange(1, 11)[:, None]
        hertz = 440 * 2 ** ((pitch + self._detuning[pitch] - 69) / 12) * order * (1 + 1.5e-4 * (order**2 - 1))
        strength = np.broadcast_to(1 / order, hertz.shape)
        modes, _ = np.histogram(hertz, length // 2 + 1, (0, SAMPLE_RATE / 2), weights=strength)
        noise = coloured_noise(length, self._rng.uniform(0, 0.8), self._rng, 200)
        shaped: Array = fft.irfft(fft.rfft(noise) * (self._rng.uniform(0.03, 0.3) + np.sqrt(modes)), length)
        return shaped.astype(np.float32)

    def _action_noise(self, releases: Array, pedals: Pedals, length: int) -> Array:
        """Keys falling back, dampers brushing off the strings, and the pedal's thump."""
        noise = np.zeros(length, np.float32)
        real = self._noises
        for times, level_db, decay, rise, recorded in (
            (releases + 0.03, self._rng.uniform(-55, -28), 40, 400, real and real.key_releases),
            (pedals.onset - 0.04, self._rng.uniform(-55, -26), self._rng.uniform(3, 10), 25, real and real.presses),
            (pedals.offset, self._rng.uniform(-55, -24), 18, 80, real and real.lifts),
        ):
            time = np.arange(int(5 / decay * SAMPLE_RATE), dtype=np.float32) / SAMPLE_RATE
            burst = coloured_noise(len(time), self._rng.uniform(0.7, 1.6), self._rng, self._rng.uniform(50, 400))
            burst *= np.exp(-time * decay) * np.minimum(1, time * rise) / rms(burst)
            if recorded:
                burst = of_another_piano(recorded, self._rng)
            for start in times[times >= 0]:
                _mix(
                    noise,
                    burst * np.float32(decibels(level_db + self._rng.normal(0, 4))),
                    start + self._rng.uniform(0, 0.02),
                )
        return noise


def _mix(audio: Array, sound: Array, start_s: float) -> None:
    place = audio[round(start_s * SAMPLE_RATE) :][: len(sound)]
    place += sound[: len(place)]
