# Each onset and offset is moved by up to 50 ms.
extends: ../paper_note.yaml
output: runs/shifted_labels
targets: {label_shift_s: 0.05}
