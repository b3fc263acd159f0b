# Binary targets, and times in whole frames.
extends: regression_exact.yaml
output: runs/binary_exact
targets: {style: binary}
decoding: {method: onsets_and_frames}
