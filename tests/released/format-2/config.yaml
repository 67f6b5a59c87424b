output_dir: run
model: {path: model, dtype: float32}
parallel: {tensor: 2, data: 2, expert: 2}
data: {train: [problems.jsonl], eval: {sums: problems.jsonl}, prompt_template: "{question}"}
algorithm: {name: ppo, credit: divergence, tau: 0.1, target_weight_std: 0.2, reference_decay: 0.5}
critic: {lr: 0.003}
reward: {function: "reward.py:noise", workers: 1}
rollout:
  group_size: 3
  max_response_tokens: 64
  stop_token_ids: [0, 4, 8, 12, 16, 20, 24, 28, 32, 36, 40, 44, 48, 52, 56, 60, 64, 68, 72, 76, 80, 84, 88, 92, 96, 100, 104, 108, 112, 116, 120, 124, 128, 132, 136, 140, 144, 148, 152, 156, 160, 164, 168, 172, 176, 180, 184, 188, 192, 196, 200, 204, 208, 212, 216, 220, 224, 228, 232, 236, 240, 244, 248, 252, 262]
  record: true
  routes: true
  tools: ["tools.py:add"]
  max_turns: 2
  calls: {workers: 1}
train: {steps: 4, prompts_per_step: 2, prompts_per_update: 1, lr: 0.003, warmup_steps: 3}
eval: {every: 2, samples: 2}
report: {every: 1}
checkpoint: {keep_best: eval/sums/avg, export_every: 2}
