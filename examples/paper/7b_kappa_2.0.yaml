# Sensitivity to kappa.
extends: ../dgpo_7b.yaml
output_dir: runs/paper/7b_kappa_2.0
algorithm: {kappa: 2.0}   # paper
