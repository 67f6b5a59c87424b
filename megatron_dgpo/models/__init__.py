"""Hugging Face checkpoints: their shape, their files, and how their tensors map to Megatron parameters."""
