# Sensitivity to tau.
extends: ../dgpo_7b.yaml
output_dir: runs/paper/7b_tau_1.0
algorithm: {tau: 1.0}   # paper
