"""Implements `megatron_dgpo.train`, for scripts and notebooks."""
