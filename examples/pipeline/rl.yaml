# The second of three runs: DGPO on the model that sft.yaml trained.
output_dir: runs/pipeline/rl
model: {path: runs/pipeline/sft/hf, dtype: float32}
data:
  train: runs/pipeline/inputs/train.jsonl
  eval: {heldout: runs/pipeline/inputs/heldout.jsonl}
  prompt_template: "{question}"                          # SFT has taught the model the form of an answer
rollout: {group_size: 8, max_response_tokens: 24}
train: {steps: 20, prompts_per_step: 16, prompts_per_update: 8, lr: 3.0e-4}
eval: {samples: 4, top_p: 1.0}
