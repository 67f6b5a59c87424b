"""Sums along responses. Tensors are [tokens]: the responses one after another."""

from collections.abc import Callable, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

_BLOCK = 64


def responses(values: Tensor, lengths: Sequence[int]) -> Sequence[Tensor]:
    """With no response there is one empty part, so that the parts can always be joined again."""
    return values.split(list(lengths) or [0])


def for_each_response(reduce: Callable[[Tensor], Tensor], values: Tensor, lengths: Sequence[int]) -> Tensor:
    """Each token gets its response's result."""
    return torch.cat([reduce(response).expand(len(response)) for response in responses(values, lengths)])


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
