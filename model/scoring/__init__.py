"""Score a transcription against its reference."""
