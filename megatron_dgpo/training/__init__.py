"""Holds the training loop (trainer.py), with its objectives, its evaluations, its logs and the plan of its cost."""
