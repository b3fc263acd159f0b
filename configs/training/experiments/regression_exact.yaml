# The paper's central claims at small scale: the budget that all four runs share.
extends: ../compact.yaml
output: runs/regression_exact
data:
  - {kind: rendered, dataset: data/maestro_midi/subset.csv, pianos: data/pianos}
network_options: {width: 32}
clip_s: 2
batch_size: 2
steps: 600
loss_weights: {onset: 8, offset: 4, frame: 1.5, velocity: 1.2, pedal_onset: 0.1, pedal_offset: 0.15, pedal_frame: 0.05}
optimiser: {learning_rate: 0.008, average_steps: 0}
