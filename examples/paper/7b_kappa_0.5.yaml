# Sensitivity to kappa.
extends: ../dgpo_7b.yaml
output_dir: runs/paper/7b_kappa_0.5
algorithm: {kappa: 0.5}   # paper
