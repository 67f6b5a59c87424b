"""From files to problems to prompts."""
