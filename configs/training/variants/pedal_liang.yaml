# The pedal baseline of Liang, Fazekas and Sandler: one network for presses, and one for pedalled stretches.
# Each clip gives four excerpts to the first, and two to the second.
extends: ../paper_note.yaml
output: runs/pedal_liang
network: liang
steps: 50000
optimiser: {learning_rate: 0.001}
decoding: {pedal_onset_threshold: 0.98, pedal_frame_threshold: 0.98}
