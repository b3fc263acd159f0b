# Regression targets, with labels moved by up to 50 ms.
extends: regression_exact.yaml
output: runs/regression_shifted
targets: {label_shift_s: 0.05}
