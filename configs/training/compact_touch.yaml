# Replaces the dynamics output with the touch (velocity) network, and continues training all layers.
extends: compact_dynamics.yaml
output: runs/compact_touch
init_from: runs/compact_dynamics
network_options: {dynamics: false, touch_stretch: 1.5}
data:
  - kind: rendered
    weight: 0.58
    dataset: data/maestro_midi/subset.csv
    pianos: data/pianos
    noises: data/piano_noises
    soundfonts: [/usr/share/sounds/sf2/FluidR3_GM.sf2]
    additive_share: 0.08
    dense_share: 0.5
    velocity_spread: 17
  - {kind: recorded, weight: 0.12, dataset: data/unlabelled, augment: true, overlay_share: 0.4}
  - {kind: recorded, weight: 0.04, dataset: data/unlabelled, augment: true, near_pedal: true}
  - kind: recorded
    weight: 0.1
    dataset: data/more_piano
    exclude: &held_out [chopin_waltz*, chopin_musopen*, debussy_petit*, mozart_k545*, schumann_kinder*]
    augment: true
    overlay_share: 0.3
  - {kind: recorded, weight: 0.16, dataset: data/more_piano, exclude: *held_out, augment: true, near_pedal: true}
seed: 3
steps: 5400
loss_weights: {dynamics: 0, touch: 0.1, pedal_onset: 0.8, pedal_offset: 0.6, pedal_frame: 0.1}
optimiser: {learning_rate: 0.0016, cooldown_share: 0.6}
decoding: {method: likeliest, frame_threshold: 0.1}
