# Kim and Bello's baseline: Onsets and Frames, with a discriminator on its onset and frame rolls.
extends: onsets_and_frames.yaml
output: runs/adversarial_onsets_and_frames
adversarial: {loss: cross_entropy, own_loss_weight: 100, learning_rate: 0.0001, mixup: 0.3}
