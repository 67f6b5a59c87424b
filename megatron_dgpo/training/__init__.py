"""The training loop, with its objectives, its evaluations, its logs and the plan of its cost."""
