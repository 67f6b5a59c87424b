"""Reward functions: the built-in one and the user's, and how they are called."""
