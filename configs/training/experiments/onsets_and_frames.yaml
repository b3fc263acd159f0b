# Onsets and Frames at small scale, as the control for adversarial.yaml.
extends: binary_exact.yaml
output: runs/onsets_and_frames_small
steps: 1000
