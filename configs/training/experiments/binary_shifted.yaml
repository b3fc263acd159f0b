# Binary targets, with labels moved by up to 50 ms.
extends: binary_exact.yaml
output: runs/binary_shifted
targets: {label_shift_s: 0.05}
