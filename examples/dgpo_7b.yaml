# The paper's smaller run: Qwen2.5-Math-7B, for 2 nodes of 8 H20. It has not been run on a GPU.
extends: dgpo_32b.yaml
output_dir: runs/dgpo-7b
model:
  path: models/Qwen2.5-Math-7B         # paper
  max_positions: 32768                 # DAPO; the checkpoint has 4,096
parallel: {tensor: 2, pipeline: 1}
checkpoint: {every: 2}
reward:
  overlong_buffer: 2048                # FIPO's public recipe
rollout:
  max_response_tokens: 10240           # FIPO's public recipe
  vllm: {tensor: 1, memory_fraction: 0.7}
