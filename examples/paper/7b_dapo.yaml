# 7B results, DAPO.
extends: ../dgpo_7b.yaml
output_dir: runs/paper/7b_dapo
algorithm: {name: dapo}
