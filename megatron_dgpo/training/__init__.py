"""The training loop, with its checkpoints, its exports and its guards."""
