# 7B results, GRPO. The paper gives no KL coefficient; 0.001 is ours. Plain GRPO has neither of DAPO's additions.
extends: ../dgpo_7b.yaml
output_dir: runs/paper/7b_grpo
algorithm: {name: grpo, kl_coef: 0.001}
rollout: {dynamic_sampling: false}
reward: {overlong_buffer: 0}
