"""Runs the user's tools and environment, which reply to the model between its turns, in worker processes."""
