# The 32B recipe with responses of 64K tokens, for 16 nodes of 8 H20. Not in the paper, and never run on a GPU.
#   DGPO_CONFIG=examples/dgpo_32b_64k.yaml sbatch --signal=B:USR1@11700 slurm/dgpo_32b.sh
extends: dgpo_32b.yaml
output_dir: runs/dgpo-32b-64k
model:
  yarn: {factor: 4.0, original_positions: 32768}   # as Qwen's model cards advise beyond 32,768 tokens
parallel:
  tensor: 8
  context: 4                                       # as dgpo plan recommends
  timeout_minutes: 480                             # by the plan, one step's generation takes over two hours
reward:
  overlong_buffer: 12288
rollout:
  max_response_tokens: 65536
  vllm: {tensor: 8}
train:
  max_tokens_per_microbatch: 67584                 # one whole sequence, over all context ranks
