"""The parts of the loss. Tensors are [tokens]: the responses one after another."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor


def token_shares(lengths: Sequence[int], aggregation: str) -> list[float]:
    """The part that each token of each response has in an update's loss. Over all tokens they add up to 1."""
    total = sum(lengths)
    return [1 / total if aggregation == "token_mean" else 1 / (len(lengths) * length) for length in lengths]


def importance_weights(old_logprob: Tensor, sampled_logprob: Tensor, cap: float) -> Tensor:
    """min(p_old / p_engine, cap) for each token: corrects for an engine that rounds differently, or is behind."""
    return (old_logprob - sampled_logprob).exp().clamp(max=cap)


def clipped_loss(
    logprob: Tensor, old_logprob: Tensor, advantage: Tensor, *, clip_low: float, clip_high: float, clip_dual: float = 0
) -> tuple[Tensor, Tensor]:
    """-min(rho A, clip(rho, 1 - low, 1 + high) A) for each token, and whether a clip took its gradient away.

    `advantage` is the token's own: A * w_t. Where it is negative, a dual clip also holds rho to at most `clip_dual`.
    """
    rho = (logprob - old_logprob).clamp(max=60).exp()  # an overflow would make even a clipped token's gradient NaN
    low, high = 1 - clip_low, 1 + clip_high
    held = torch.where(advantage < 0, rho.clamp(low, clip_dual or math.inf), rho.clamp(max=high))
    return -held * advantage, (held != rho) & (advantage != 0)


def kl_penalty(logprob: Tensor, ref_logprob: Tensor) -> Tensor:
    """GRPO's k3 estimate of KL(p || q) from the sampled token: q/p - log(q/p) - 1."""
    log_ratio = ref_logprob - logprob
    return log_ratio.expm1() - log_ratio
