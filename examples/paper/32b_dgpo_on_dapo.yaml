# Not in the paper: DGPO's weights on DAPO's loss, so that only the credit differs from 32b_dapo.
extends: ../dgpo_32b.yaml
output_dir: runs/paper/32b_dgpo_on_dapo
algorithm: {name: dapo, credit: divergence}
