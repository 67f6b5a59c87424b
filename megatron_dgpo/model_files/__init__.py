"""Models on disk: their shape, their files in either format, and how the two formats map to each other."""
