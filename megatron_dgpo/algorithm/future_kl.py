"""FIPO's credit: how far the policy has moved on this token and those soon after it. Tensors are [tokens]."""

import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

_BLOCK = 64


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
    """clip(exp F_t), where F_t = sum_{k >= t} [rho_k <= clip_dual] g^(k - t) log rho_k and g = 2^(-1 / half_life)."""
    counted = log_rho.masked_fill(log_rho > math.log(clip_dual or math.inf), 0)
    sums = [discounted_sums(response, 2 ** (-1 / half_life)) for response in counted.split(list(lengths) or [0])]
    weight = torch.cat(sums).exp().clamp(*bounds)
    return torch.where((advantage < 0) & (log_rho > math.log(safety_ratio)), weight.clamp(0.8, 1), weight)


@torch.no_grad()
def stable_responses(log_rho: Tensor, advantage: Tensor, lengths: Sequence[int], clip_dual: float) -> Tensor:
    """False throughout each response that has more than one dual-clipped token."""
    beyond = (advantage < 0) & (log_rho > math.log(clip_dual or math.inf))
    return torch.cat([(response.sum() <= 1).expand(len(response)) for response in beyond.split(list(lengths) or [0])])


def discounted_sums(values: Tensor, decay: float) -> Tensor:
    """sum_{k >= t} decay^(k - t) values_k, in linear time and memory.

    Sums within blocks are one small matrix product. What each block passes back is the same problem, 64 times smaller.
    """
    blocks = F.pad(values, (0, -len(values) % _BLOCK)).view(-1, _BLOCK)
    place = torch.arange(_BLOCK, device=values.device, dtype=values.dtype)
    sums = blocks @ (decay ** (place[:, None] - place).abs()).tril()
    if len(blocks) > 1:
        later = discounted_sums(sums[1:, 0], decay**_BLOCK)
        sums[:-1] += later[:, None] * decay ** (_BLOCK - place)
    return sums.flatten()[: len(values)]
