"""The commands: their flags, the wiring of stages, runners, progress and summaries."""
