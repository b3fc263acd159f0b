# The Onsets and Frames baseline: binary targets, and times in whole frames.
extends: ../paper_note.yaml
output: runs/onsets_and_frames
network_options: {outputs: [frame, onset, offset, velocity], conditioning: [onset, offset]}
targets: {style: binary}
decoding: {method: onsets_and_frames}
