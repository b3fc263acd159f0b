# The paper's note network, trained as the paper does it. Pass your MAESTRO folder as --dataset.
output: runs/paper_note
network: paper_note
data:
  - {kind: recorded, dataset: maestro-v2.0.0, split: train}
validation: {dataset: maestro-v2.0.0, split: validation, every: 5000}
clip_s: 10
batch_size: 12
steps: 200000
targets: {style: regression, sharpness: 5}
optimiser: {name: adam, learning_rate: 0.0005, decay_every: 10000, decay_factor: 0.9}
decoding: {frame_threshold: 0.3}
checkpoint_every: 1000
loader_workers: 4
