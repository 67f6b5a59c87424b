"""Computes FIPO's token weights from the policy's change on a token and on the next ones. Tensors are [tokens]."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from megatron_dgpo.algorithm.sums import discounted_sums, for_each_response, responses


@torch.no_grad()
def future_kl_weights(
    log_rho: Tensor,
    advantage: Tensor,
    lengths: Sequence[int],
    *,
    half_life: float,
    bounds: tuple[float, float],
    safety_ratio: float,
    clip_dual: float,
) -> Tensor:
    """Returns clip(exp F_t), with F_t = sum_{k >= t} [rho_k <= clip_dual] 2^(-(k - t) / half_life) log rho_k.

    Where the advantage is negative and rho_t > safety_ratio, the weight is also clamped to [0.8, 1].
    """
    counted = log_rho.masked_fill(log_rho > math.log(clip_dual or math.inf), 0)
    sums = [discounted_sums(response, 2 ** (-1 / half_life)) for response in responses(counted, lengths)]
    weight = torch.cat(sums).exp().clamp(*bounds)
    return torch.where((advantage < 0) & (log_rho > math.log(safety_ratio)), weight.clamp(0.8, 1), weight)


@torch.no_grad()
def stable_responses(log_rho: Tensor, advantage: Tensor, lengths: Sequence[int], clip_dual: float) -> Tensor:
    """Returns a mask that is False for all tokens of a response with more than one dual-clipped token."""
    beyond = (advantage < 0) & (log_rho > math.log(clip_dual or math.inf))
    return for_each_response(torch.sum, beyond, lengths) <= 1
