# The 32B run with generation on nodes of its own, one step ahead of training. It has not been run on a GPU.
# The paper trains on-policy; here a response may be one step old, and is corrected by importance weights.
extends: dgpo_32b.yaml
output_dir: runs/dgpo-32b-overlapped
reward: {workers: 8}                   # rank 0 scores every response
rollout:
  engine: vllm_server                  # the Slurm script fills in rollout.server.urls
  max_staleness: 1
  at_staleness_bound: wait
  server: {startup_seconds: 900}
  vllm: {memory_fraction: 0.9}
