# A run on this machine. Any flag can be a key here, and a flag beats this file.
model: compact
output: output
device: auto
# Keeps downloads, so that another model can be run later without fetching them again.
# audio_dir: audio

# The bounds for the `flags` column. Changing them redoes no transcription.
flags:
  min_notes_per_s: 1.5
  min_estimated_f1: 0.85
  min_agreement_f1: 0.8
