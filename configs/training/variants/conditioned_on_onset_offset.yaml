# Onsets and offsets condition the frames; velocity conditions nothing.
extends: ../paper_note.yaml
output: runs/conditioned_on_onset_offset
network_options: {conditioning: [onset, offset]}
