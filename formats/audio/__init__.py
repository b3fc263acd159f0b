"""Audio decoding, the `Waveform` that holds the result, and signal measurements."""
