# Only onsets condition the frames.
extends: ../paper_note.yaml
output: runs/conditioned_on_onset
network_options: {conditioning: [onset]}
