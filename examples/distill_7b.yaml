# Distils the 32B run into Qwen2.5-7B, for 2 nodes of 8 H20. Not in the paper, and never run on a GPU.
#   DGPO_CONFIG=examples/distill_7b.yaml sbatch slurm/dgpo_7b.sh
extends: dgpo_32b.yaml
output_dir: runs/distill-7b
model:
  path: models/Qwen2.5-7B
  reference_path: runs/dgpo-32b/hf     # the teacher
parallel: {tensor: 4}                  # the teacher takes the student's layout
algorithm: {name: distill}
reward: {overlong_buffer: 0}           # rewards are only reported
rollout:
  group_size: 1
  dynamic_sampling: false
  vllm: {tensor: 1, memory_fraction: 0.7}
train: {steps: 200, prompts_per_update: 128, lr: 5.0e-6}   # a starting point; these have not been tuned
checkpoint: {every: 5}
