"""The output folder of a run that can stop and go on: its checkpoints and its lock. Knows nothing of tensors."""
