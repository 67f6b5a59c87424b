"""Reads and writes models on disk, in Hugging Face's format and in Megatron's."""
