# The Onsets and Frames baseline with shifted labels.
extends: onsets_and_frames.yaml
output: runs/onsets_and_frames_shifted
targets: {label_shift_s: 0.05}
