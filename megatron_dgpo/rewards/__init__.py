"""Calls the built-in reward and the user's reward functions, and combines their results."""
