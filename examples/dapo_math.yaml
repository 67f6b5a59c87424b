# A small model on DAPO-Math-17k, on one GPU. This recipe has not been run on a GPU.
output_dir: runs/dapo-math
model: {path: Qwen/Qwen2.5-0.5B-Instruct, dtype: bfloat16}
data:
  train: [data/dapo-math-17k.parquet]   # from the data set BytedTsinghua-SIA/DAPO-Math-17k
  max_prompt_tokens: 2048
algorithm: {name: dgpo, tau: 0.5, kappa: 1.0}   # the paper's
rollout: {group_size: 16, max_response_tokens: 1024}   # the paper's group size
train:
  steps: 100
  prompts_per_step: 32
  prompts_per_update: 8
  lr: 1.0e-6          # the paper's
  weight_decay: 0.1   # the paper's
  recompute: full
  dither_masters: true   # not in the paper; lets the first updates move bf16 weights
