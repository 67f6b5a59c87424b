"""What a run optimises. A new algorithm is a subclass of `base.Objective` here, and a line in config/presets.py."""
