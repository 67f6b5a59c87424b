# Ablation: reverse KL in place of the Hellinger distance.
extends: ../dgpo_7b.yaml
output_dir: runs/paper/7b_reverse_kl
algorithm: {divergence: reverse_kl}
