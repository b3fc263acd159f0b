# The pedal network with shifted labels.
extends: ../paper_pedal.yaml
output: runs/pedal_shifted
targets: {label_shift_s: 0.05}
