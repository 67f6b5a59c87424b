# Sensitivity to tau.
extends: ../dgpo_7b.yaml
output_dir: runs/paper/7b_tau_5.0
algorithm: {tau: 5.0}   # paper
