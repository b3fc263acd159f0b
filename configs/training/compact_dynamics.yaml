# Adds the dynamics output to the network of compact_second_pass.yaml, and continues training all layers.
extends: compact_second_pass.yaml
output: runs/compact_dynamics
init_from: runs/compact_second_pass
network_options: {second_pass: true, dynamics: true}
level_rule: tone
correct_tuning: true
stopped_within_s: 0.025
data:
  - kind: rendered
    weight: 0.58
    dataset: data/maestro_midi/subset.csv
    pianos: data/pianos
    noises: data/piano_noises
    soundfonts: [/usr/share/sounds/sf2/FluidR3_GM.sf2]
    additive_share: 0.08
    dense_share: 0.5
    velocity_spread: 11
  - {kind: recorded, weight: 0.12, dataset: data/unlabelled, augment: true, overlay_share: 0.4}
  - {kind: recorded, weight: 0.04, dataset: data/unlabelled, augment: true, near_pedal: true}
  - kind: recorded
    weight: 0.1
    dataset: data/more_piano
    exclude: &held_out [chopin_waltz*, chopin_musopen*, debussy_petit*, mozart_k545*, schumann_kinder*]
    augment: true
    overlay_share: 0.3
  - {kind: recorded, weight: 0.16, dataset: data/more_piano, exclude: *held_out, augment: true, near_pedal: true}
validation: {dataset: data/more_piano, patterns: *held_out, every: 500, seconds: 90}
seed: 2
clip_s: 5
batch_size: 6
steps: 2500
checkpoint_every: 100
loss_weights: {velocity: 1.5, dynamics: 0.3, pedal_onset: 0.6, pedal_offset: 0.5, pedal_frame: 0.06}
optimiser: {learning_rate: 0.002, cooldown_share: 0.5}
