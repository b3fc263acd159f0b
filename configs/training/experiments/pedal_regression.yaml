# A regression pedal model at small scale: the compact network, trained on the pedal alone.
extends: regression_exact.yaml
output: runs/pedal_regression_small
data:
  - {kind: recorded, weight: 0.8, dataset: data/more_piano, augment: true, near_pedal: true}
  - {kind: recorded, weight: 0.2, dataset: data/unlabelled, augment: true}
network_options: {width: 16}
clip_s: 3
batch_size: 3
steps: 1000
loss_weights: {onset: 0, offset: 0, frame: 0, velocity: 0, pedal_onset: 1, pedal_offset: 1, pedal_frame: 1}
optimiser: {learning_rate: 0.004}
