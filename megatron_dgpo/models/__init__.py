"""Reads and writes the policy, the reference and the critic, packs their micro-batches, and runs them in Megatron."""
