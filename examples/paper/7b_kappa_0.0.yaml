# Sensitivity to kappa. Also the ablation without the entropy gate.
extends: ../dgpo_7b.yaml
output_dir: runs/paper/7b_kappa_0.0
algorithm: {kappa: 0.0}   # paper
