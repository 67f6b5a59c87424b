"""The clipped policy objective."""

import torch
from torch import Tensor


def importance_weights(old_logprob: Tensor, sampled_logprob: Tensor, cap: float) -> Tensor:
    """min(p_old / p_engine, cap) for each token: corrects for an engine that rounds differently, or is behind."""
    return (old_logprob - sampled_logprob).exp().clamp(max=cap)


def clipped_loss(
    logprob: Tensor, old_logprob: Tensor, advantage: Tensor, *, clip_low: float, clip_high: float
) -> tuple[Tensor, Tensor]:
    """-min(rho A, clip(rho, 1 - low, 1 + high) A) for each token, and whether the clip took its gradient away.

    Everything is [tokens]. `advantage` is the token's own: A * w_t.
    """
    rho = (logprob - old_logprob).exp()
    free = rho * advantage
    bounded = rho.clamp(1 - clip_low, 1 + clip_high) * advantage
    clipped = bounded < free
    return -torch.where(clipped, bounded, free), clipped
