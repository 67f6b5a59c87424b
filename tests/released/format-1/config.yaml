output_dir: run
model: {path: model, dtype: float32}
parallel: {tensor: 2, data: 2}
data: {train: [problems.jsonl], eval: {sums: problems.jsonl}}
algorithm: {tau: 0.1, target_weight_std: 0.2}
reward: {function: "reward.py:noise", workers: 1}
rollout: {group_size: 3, max_response_tokens: 6, record: true}
train: {steps: 4, prompts_per_step: 2, prompts_per_update: 1, lr: 0.003, warmup_steps: 3}
eval: {every: 2, samples: 2}
report: {every: 1}
