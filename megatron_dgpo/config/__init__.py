"""What a run is told: the settings, the presets of algorithms, and the reading of files and overrides."""
