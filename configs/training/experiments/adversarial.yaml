# The same network, batches and steps as onsets_and_frames.yaml, with the discriminator.
extends: onsets_and_frames.yaml
output: runs/adversarial_small
adversarial: {mixup: 0.3}
