"""Defines a run's settings and the algorithms' presets, and reads files and overrides. Nothing here imports torch."""
