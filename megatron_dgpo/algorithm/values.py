"""Computes GAE and PPO's value loss. Tensors are [tokens], and V_t is the value of the state before token t."""

from collections.abc import Sequence

import torch
from torch import Tensor

from megatron_dgpo.algorithm.sums import discounted_sums, responses


@torch.no_grad()
def gae_advantages(value: Tensor, reward: Tensor, lengths: Sequence[int], gamma: float, lam: float) -> Tensor:
    """Generalised advantage estimation (GAE) gives A_t = sum_{k >= t} (gamma lam)^(k - t) (r_k + gamma V_{k+1} - V_k).

    `reward` repeats the response's reward for each token. It is paid at the last token, after which the value is 0.
    """
    advantages = []
    for v, r in zip(responses(value, lengths), responses(reward, lengths), strict=True):
        later = torch.cat([gamma * v[1:], r[-1:]])
        advantages.append(discounted_sums(later - v, gamma * lam))
    return torch.cat(advantages)


def value_loss(value: Tensor, old_value: Tensor, returns: Tensor, clip: float) -> tuple[Tensor, Tensor]:
    """Returns max((V - R)^2, (clip(V, V_old - c, V_old + c) - R)^2) / 2, and whether each token was clipped."""
    free, held = ((v - returns).square() for v in (value, value.clamp(old_value - clip, old_value + clip)))
    return torch.where(held > free, held, free) / 2, held > free
