# Adds the second pass to the network of compact.yaml, and continues training all layers.
extends: compact.yaml
output: runs/compact_second_pass
init_from: runs/compact
network_options: {second_pass: true}
data:
  - kind: rendered
    weight: 0.78
    dataset: data/maestro_midi/subset.csv
    pianos: data/pianos
    soundfonts: [/usr/share/sounds/sf2/FluidR3_GM.sf2]
    dense_share: 0.5
  - {kind: recorded, weight: 0.12, dataset: data/unlabelled, augment: true, overlay_share: 0.75}
  - {kind: recorded, weight: 0.1, dataset: data/unlabelled, augment: true, near_pedal: true}
seed: 1
batch_size: 6
batch_parts: 2
loader_workers: 1
precision: bfloat16
steps: 9200
optimiser: {learning_rate: 0.003, warmup_steps: 100, cooldown_share: 0.6, clip_norm: 0.25}
