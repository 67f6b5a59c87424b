"""The rollout engines, which turn token ids into token ids: transformers, colocated vLLM, and vLLM servers."""
