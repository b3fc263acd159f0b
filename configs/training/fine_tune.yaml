# Fine-tune on your own pairs: pass a folder with x.mid beside each x.wav, or a table, as --dataset.
# For the paper's network, set `network: paper_note`, `init_from: paper` and `targets: {sharpness: 5}`.
extends: compact.yaml
output: runs/fine_tuned
init_from: compact
data:
  - {kind: recorded, dataset: my_recordings, augment: true}
rooms: null
steps: 500
optimiser: {name: adam, learning_rate: 0.0003, weight_decay: 0, average_steps: 50}
threads: null
decoding: {method: likeliest, frame_threshold: 0.1}
