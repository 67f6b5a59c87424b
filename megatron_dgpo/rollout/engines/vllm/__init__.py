"""Generation with vLLM: inside the training ranks, or on servers."""
