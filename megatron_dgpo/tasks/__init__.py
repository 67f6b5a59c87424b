"""From problems to the prompts of a run."""
