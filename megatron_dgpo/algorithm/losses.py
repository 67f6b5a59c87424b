"""Computes the terms of the loss. Tensors are [tokens], with the responses one after another.

A surrogate returns each token's loss and whether it was clipped. Its `advantage` is the token's own, A * w_t.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from megatron_dgpo.algorithm.sums import for_each_response


class Clip(NamedTuple):
    low: float
    high: float
    dual: float = 0


def loss_weights(lengths: Sequence[int], aggregation: str, limit: int) -> list[float]:
    """Returns the weight of each response's tokens in the update's loss. `limit` is the longest allowed response."""
    if aggregation == "sequence_mean":
        return [1 / (len(lengths) * length) for length in lengths]
    total = {"token_mean": sum(lengths), "sequence_sum": len(lengths), "constant": len(lengths) * limit}[aggregation]
    return [1 / total] * len(lengths)


def token_ratio(
    logprob: Tensor, old: Tensor, advantage: Tensor, lengths: Sequence[int], clip: Clip
) -> tuple[Tensor, Tensor]:
    """Returns PPO's -min(rho A, clip(rho, 1 - low, 1 + high) A). Where A < 0, the dual clip also caps rho."""
    rho = (logprob - old).clamp(max=60).exp()  # an overflow would make even a clipped token's gradient NaN
    held = torch.where(advantage < 0, rho.clamp(1 - clip.low, clip.dual or math.inf), rho.clamp(max=1 + clip.high))
    held = torch.where(held == rho, rho, held)  # a ratio on a bound keeps its gradient, which torch 2.16's clamp drops
    return -held * advantage, (held != rho) & (advantage != 0)


def sequence_ratio(
    logprob: Tensor, old: Tensor, advantage: Tensor, lengths: Sequence[int], clip: Clip
) -> tuple[Tensor, Tensor]:
    """Returns GSPO's loss: PPO's with rho = sg[s] p_t / sg[p_t]. s is exp(mean_t log rho_t); sg is stop-gradient."""
    log_s = for_each_response(torch.mean, logprob.detach() - old, lengths)
    return token_ratio(logprob - logprob.detach(), -log_s, advantage, lengths, clip)


def clipped_weight(
    logprob: Tensor, old: Tensor, advantage: Tensor, lengths: Sequence[int], clip: Clip
) -> tuple[Tensor, Tensor]:
    """Returns CISPO's loss, -sg[clip(rho, 1 - low, 1 + high)] A log p. A clipped token keeps a gradient."""
    rho = (logprob.detach() - old).exp()
    held = rho.clamp(1 - clip.low, 1 + clip.high)
    return -held * advantage * logprob, (held != rho) & (advantage != 0)


SURROGATES = {"token_ratio": token_ratio, "sequence_ratio": sequence_ratio, "clipped_weight": clipped_weight}


def importance_weights(
    log_ratio: Tensor, lengths: Sequence[int], *, level: str, mode: str, floor: float, cap: float
) -> Tensor:
    """Returns the importance weights p_old / p_engine, which correct for a rollout engine's rounding or staleness.

    `level` selects the token's ratio, or its response's product or geometric mean. Outside [floor, cap], `mode`
    truncates the weight or masks it to 0.
    """
    if level != "token":
        log_ratio = for_each_response(torch.sum if level == "sequence" else torch.mean, log_ratio, lengths)
    ratio = log_ratio.exp()
    held = ratio.clamp(floor, cap)
    return held if mode == "truncate" else held * (held == ratio)


def kl_penalty(logprob: Tensor, ref_logprob: Tensor, cap: float | None = None) -> Tensor:
    """Returns GRPO's k3 estimate of KL(p || q) at the sampled token, q/p - log(q/p) - 1."""
    log_ratio = ref_logprob - logprob
    if cap is None:
        return log_ratio.expm1() - log_ratio
    return kl_penalty(logprob, torch.minimum(ref_logprob, logprob + 60)).clamp(max=cap)  # an overflow would give NaN
