# The paper's pedal network. With --init_from runs/paper_note, the result holds both networks.
extends: paper_note.yaml
output: runs/paper_pedal
network: paper_pedal
