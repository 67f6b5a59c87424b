"""Draws prompts, generates and scores responses, chooses the groups to train on, and syncs weights to the engine."""
