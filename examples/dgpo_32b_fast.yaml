# The paper's 32B job with less work in each step, for 16 nodes of 8 H20. It has not been run on a GPU.
# It does not reproduce the paper: each comment says what its setting changes.
#   DGPO_CONFIG=examples/dgpo_32b_fast.yaml sbatch slurm/dgpo_32b.sh
extends: dgpo_32b.yaml
output_dir: runs/dgpo-32b-fast
rollout:
  # A problem that is always solved, or never, is drawn in fewer epochs, so fewer groups are generated and dropped.
  # This changes which problems are trained on, and reward/accuracy covers only those that were not skipped.
  skip_settled: true
  # vLLM samples from an FP8 copy of the policy, while training stays in bf16. The responses, also those of the
  # evaluations, then come from a slightly different distribution. It needs Ada or Hopper GPUs, or newer ones.
  quantization: fp8
train:
  # A group's prompt goes through the layers once for each micro-batch, with the same gradient. This is the default.
  # With this job's short prompts and long responses it seldom pays, and the packer then does not share.
  share_prompts: true
algorithm:
  # The clipped ratio compares the policy with the engine's own log-probabilities. That saves a forward pass, and
  # corrects for FP8 in place of algorithm.importance_cap. The engine's rounding now counts towards the clip range,
  # so watch clip/fraction.
  old_logprobs: engine
