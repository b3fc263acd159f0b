# Train the compact model on a corpus: pass its folder as --dataset, and a condition as --where.
# These sizes are for a GPU. The corpus's `train` split is used.
extends: fine_tune.yaml
output: runs/from_corpus
data:
  - {kind: recorded, dataset: output, augment: true, overlay_share: 0.2}
clip_s: 8
batch_size: 16
steps: 100000
loader_workers: 2
precision: bfloat16
optimiser: {name: muon, learning_rate: 0.002, weight_decay: 0.03, warmup_steps: 200, average_steps: 1000, clip_norm: 0.25}
