# Not a row of the paper: the gate of its first weight equation, with the entropy in nats.
extends: ../dgpo_7b.yaml
output_dir: runs/paper/7b_raw_entropy
algorithm: {entropy_norm: none}
