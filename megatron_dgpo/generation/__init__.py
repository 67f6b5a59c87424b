"""Token ids in, token ids out: transformers, vLLM in the ranks, and vLLM servers."""
