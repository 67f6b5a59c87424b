"""Where a step's responses come from."""
