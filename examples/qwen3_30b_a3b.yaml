# The 32B recipe on Qwen3-30B-A3B, a mixture of experts, for 8 nodes of 8 H20.
# Not in the paper, and never run on a GPU.
#   DGPO_CONFIG=examples/qwen3_30b_a3b.yaml sbatch --nodes=8 slurm/dgpo_32b.sh
extends: dgpo_32b.yaml
output_dir: runs/qwen3-30b-a3b
model:
  path: models/Qwen3-30B-A3B
parallel: {tensor: 4, pipeline: 1, expert: 8}   # as dgpo plan recommends; tokens go to experts only within a node
rollout:
  vllm: {tensor: 4, memory_fraction: 0.7}
