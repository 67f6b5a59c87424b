"""Manages the checkpoints and the lock in a run's output folder. This package does not handle tensors."""
