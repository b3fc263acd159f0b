# Continues compact_touch.yaml, with clips that hold several pedal changes.
extends: compact_touch.yaml
output: runs/compact_long_clips
init_from: runs/compact_touch
seed: 4
clip_s: 7.5
batch_size: 4
steps: 4200
validation: {every: 1400}
loss_weights: {pedal_onset: 1.2, pedal_offset: 0.8, pedal_frame: 0.15}
optimiser: {learning_rate: 0.001, warmup_steps: 50, cooldown_share: 0.7}
decoding: {pedal_onset_threshold: 0.15}
