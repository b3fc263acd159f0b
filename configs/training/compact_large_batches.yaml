# The shipped model: continues compact_long_clips.yaml, in larger batches.
extends: compact_long_clips.yaml
output: runs/compact_large_batches
init_from: runs/compact_long_clips
seed: 5
batch_size: 6
steps: 3000
validation: {every: 1000}
optimiser: {learning_rate: 0.0012, cooldown_share: 0.8, average_steps: 300}
