"""How far a recording and its transcription can be trusted."""
