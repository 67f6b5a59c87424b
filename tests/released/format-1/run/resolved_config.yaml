output_dir: run
seed: 0
model:
  path: model
  reference_path: null
  dtype: float32
  max_positions: null
  layer_spec: auto
parallel:
  tensor: 2
  pipeline: 1
  data: 2
  chunks: 1
  sequence: true
  overlap: true
  timeout_minutes: 120
data:
  train:
  - problems.jsonl
  eval:
    sums: problems.jsonl
  prompt_column: null
  answer_column: null
  encoding: null
  skip_invalid: false
  prompt_template: null
  chat_template: true
  max_prompt_tokens: null
algorithm:
  name: dgpo
  credit: null
  aggregation: null
  clip_low: null
  clip_high: null
  clip_dual: null
  kl_coef: null
  tau: 0.1
  kappa: 1.0
  entropy_norm: log_vocab
  divergence: hellinger
  tau_final: null
  kappa_final: null
  schedule: linear
  schedule_steps: null
  target_weight_std: 0.2
  fipo:
    half_life: 32.0
    bounds:
    - 1.0
    - 1.2
    safety_ratio: 10.0
    drop_unstable: true
  old_logprobs: trainer
  importance_cap: null
reward:
  function: reward.py:noise
  workers: 1
  strict: false
  concurrency: 32
  timeout_seconds: null
  memory_megabytes: 4096
  on_failure: -1.0
  max_failure_rate: 0.25
  overlong_buffer: 0
rollout:
  engine: transformers
  replay_path: null
  record: true
  group_size: 3
  max_response_tokens: 6
  temperature: 1.0
  top_p: 1.0
  stop_token_ids: null
  max_sequences: 128
  dynamic_sampling: false
  max_rounds: 10
  max_logprob_gap: 0.2
  max_staleness: 0
  at_staleness_bound: restart
  vllm:
    tensor: 1
    memory_fraction: 0.7
    options: {}
  server:
    count: 1
    urls: []
    startup_seconds: 1800.0
    timeout_seconds: 120.0
    request_timeout_seconds: 3600.0
    retries: 3
    bucket_megabytes: 512.0
train:
  steps: 4
  prompts_per_step: 2
  prompts_per_update: 1
  lr: 0.003
  warmup_steps: 3
  weight_decay: 0.1
  betas:
  - 0.9
  - 0.999
  grad_clip: 1.0
  max_tokens_per_microbatch: 24576
  recompute: none
  max_skipped_updates: 5
  time_budget_minutes: null
eval:
  every: 2
  samples: 2
  temperature: 1.0
  top_p: 0.7
report:
  every: 1
  responses: 4
  peak_tflops: null
  profile_step: null
  wandb_project: null
checkpoint:
  every: 10
  keep: 2
