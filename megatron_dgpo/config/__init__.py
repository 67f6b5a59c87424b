"""A run's settings, the algorithms' presets, and the reading of files and overrides. Nothing here imports torch."""
