"""Draws prompts, takes each one to a scored response, and chooses the groups that a step trains on."""
