"""What every network builds on: its description, spectrograms, and the device."""
