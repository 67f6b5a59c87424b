# Main results, DGPO.
extends: ../dgpo_32b.yaml
output_dir: runs/paper/32b_dgpo
