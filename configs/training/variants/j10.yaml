# Regression targets with J = 10.
extends: ../paper_note.yaml
output: runs/j10
targets: {sharpness: 10}
