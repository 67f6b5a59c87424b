"""Defines what a run optimises. A new algorithm is a subclass of `base.Objective`, and a line in config/presets.py."""
