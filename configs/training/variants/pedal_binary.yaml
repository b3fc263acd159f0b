# The pedal network with binary targets, decoded from its frames alone.
extends: ../paper_pedal.yaml
output: runs/pedal_binary
targets: {style: binary}
decoding: {method: onsets_and_frames}
