# The frame-wise baseline: a note is a run of active frames.
extends: ../paper_note.yaml
output: runs/frames_only
network_options: {outputs: [frame], conditioning: []}
targets: {style: binary}
decoding: {method: frames}
