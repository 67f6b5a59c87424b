"""From a response to a reward. Nothing here runs a model's text as code."""
