# The cost table's PPO row. The paper gives no settings: these are ours, with verl's for the critic, and GRPO's penalty.
extends: 7b_grpo.yaml
output_dir: runs/paper/7b_ppo
algorithm: {name: ppo}
critic: {lr: 1.0e-5, warmup_steps: 10, steps_alone: 10}
parallel: {tensor: 4}                  # as dgpo plan recommends, with a second model in training
