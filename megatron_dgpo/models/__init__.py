"""The policy, the reference and the critic: their files, their micro-batches, and how Megatron runs them."""
