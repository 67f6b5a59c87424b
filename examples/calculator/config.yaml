# A tiny model learns when and how to call a calculator. prepare.py writes the inputs.
output_dir: runs/calculator
model: {path: runs/calculator-inputs/model, dtype: float32}
data:
  train: runs/calculator-inputs/train.jsonl
  eval: {heldout: runs/calculator-inputs/heldout.jsonl}
  prompt_template: "{question}"   # the warm-up has taught the model the form of an answer
rollout:
  tools: [examples/calculator/tools.py:calculator]
  max_turns: 3
  calls: {workers: 1}
  group_size: 8
  max_response_tokens: 80
train: {steps: 60, prompts_per_step: 16, prompts_per_update: 8, lr: 5.0e-4}
eval: {every: 10, samples: 4, top_p: 1.0}
