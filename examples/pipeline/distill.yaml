# The last of three runs: a smaller, untrained model learns from the one that rl.yaml trained.
extends: rl.yaml
output_dir: runs/pipeline/distill
model: {path: runs/pipeline/inputs/small, reference_path: runs/pipeline/rl/hf}
algorithm: {name: distill, exact_divergence: forward_kl}  # it suits a student that is still far from its teacher
rollout: {group_size: 1}
train: {steps: 500, prompts_per_step: 32, prompts_per_update: 32, lr: 4.0e-3, warmup_steps: 20, lr_decay: cosine}
checkpoint: {every: 250}
