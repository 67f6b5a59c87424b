"""The loop, with its saving, its guards and its chosen credit rule."""
