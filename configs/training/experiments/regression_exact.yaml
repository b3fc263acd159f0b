# The paper's central claims at small scale: the budget that all four runs share.
extends: ../compact.yaml
output: runs/regression_exact
data:
  - {kind: rendered, dataset: data/maestro_midi/subset.csv, pianos: data/pianos}
network_options: {width: 32}
clip_s: 2
batch_size: 2
steps: 600
optimiser: {learning_rate: 0.008, average_steps: 0}
