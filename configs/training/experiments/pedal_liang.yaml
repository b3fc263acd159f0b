# Liang's networks on the clips of pedal_regression.yaml, which hold nothing above 8 kHz.
extends: pedal_regression.yaml
output: runs/pedal_liang_small
network: liang
network_options: {sample_rate: 16000, width: null}
optimiser: {name: adam, learning_rate: 0.003, weight_decay: 0}
decoding: {pedal_onset_threshold: 0.98, pedal_frame_threshold: 0.98, shortest_pedal_s: 0}
