# Sensitivity to tau.
extends: ../dgpo_7b.yaml
output_dir: runs/paper/7b_tau_0.1
algorithm: {tau: 0.1}   # paper
