# Regression targets with J = 20.
extends: ../paper_note.yaml
output: runs/j20
targets: {sharpness: 20}
