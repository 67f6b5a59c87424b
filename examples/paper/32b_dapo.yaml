# Main results, DAPO. The paper quotes this row from DAPO.
extends: ../dgpo_32b.yaml
output_dir: runs/paper/32b_dapo
algorithm: {name: dapo}
