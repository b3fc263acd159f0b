# The first pass of the shipped model; compact_second_pass.yaml continues from it.
# docs/training.md says what the data folder must hold.
output: runs/compact
network: compact
data:
  - kind: rendered
    weight: 0.72
    dataset: data/maestro_midi/subset.csv
    pianos: data/pianos
    soundfonts: [/usr/share/sounds/sf2/FluidR3_GM.sf2]
  - kind: recorded
    weight: 0.21
    dataset: data/unlabelled
    augment: true
    overlay_share: 0.5
  # Nearly all the rest is Bach without pedal, which alone would teach that real pianos have none.
  - kind: recorded
    weight: 0.07
    dataset: data/unlabelled
    pattern: "*chopin*"
    augment: true
rooms: data/rooms
clip_s: 4
batch_size: 3
steps: 5500
targets: {sharpness: 3, velocity_reach: 1}
# Frame errors last for seconds, so at equal weights their gradients drown those of the onsets.
loss_weights: {draft_onset: 4, onset: 12, offset: 6, frame: 0.5, velocity: 1.2, pedal_onset: 0.2, pedal_offset: 0.3, pedal_frame: 0.03}
optimiser:
  name: muon
  learning_rate: 0.004
  weight_decay: 0.03
  warmup_steps: 30
  cooldown_share: 0.58
  clip_norm: 1
  average_steps: 200
threads: 1
decoding:
  onset_threshold: 0.4
  offset_threshold: 0.3
  pedal_onset_threshold: 0.1
  frame_threshold: 0.5
  shortest_pedal_s: 0.1
  gap_before_restrike: false
