"""Computes Avg@k, Cons@k and Pass@k on held-out sets, for `dgpo eval` and during training."""
