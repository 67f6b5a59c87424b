# 7B results, DGPO. Also the full row of the ablations, and tau 0.5 and kappa 1 of the sensitivity tables.
extends: ../dgpo_7b.yaml
output_dir: runs/paper/7b_dgpo
