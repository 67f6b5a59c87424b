# Countdown, in verl's form: reach a target from some numbers. This recipe has not been run on a GPU.
extends: dapo_math.yaml
output_dir: runs/countdown
data: {train: [data/countdown.parquet]}   # with reward_model.ground_truth: {numbers, target}, as TinyZero writes it
reward: {function: "examples/rewards.py:countdown"}
