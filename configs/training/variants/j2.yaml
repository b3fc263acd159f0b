# Regression targets with J = 2.
extends: ../paper_note.yaml
output: runs/j2
targets: {sharpness: 2}
