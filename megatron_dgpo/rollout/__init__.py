"""Which prompts are drawn, and which groups a step gets."""
