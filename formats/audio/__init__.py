"""Sound: decoding any container, the `Waveform` that holds it, and what is measured on the way."""
