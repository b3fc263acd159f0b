"""A transcription against its reference."""
