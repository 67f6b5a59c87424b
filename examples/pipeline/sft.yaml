# The first of three runs: a supervised warm start. prepare.py writes the inputs.
output_dir: runs/pipeline/sft
model: {path: runs/pipeline/inputs/large, dtype: float32}
data:
  train: runs/pipeline/inputs/examples.jsonl             # rows of prompt and response
  eval: {heldout: runs/pipeline/inputs/heldout-examples.jsonl}
algorithm: {name: sft}
train: {epochs: 1, prompts_per_step: 32, lr: 4.0e-3, warmup_steps: 90, lr_decay: cosine, betas: [0.9, 0.98]}
eval: {every: 300}
checkpoint: {every: 300}
