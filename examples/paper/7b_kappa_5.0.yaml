# Sensitivity to kappa.
extends: ../dgpo_7b.yaml
output_dir: runs/paper/7b_kappa_5.0
algorithm: {kappa: 5.0}   # paper
