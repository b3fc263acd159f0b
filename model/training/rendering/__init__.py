"""Audio synthesis and augmentation: pianos, rooms, microphones and degradations. Audio is mono at 16 kHz."""
