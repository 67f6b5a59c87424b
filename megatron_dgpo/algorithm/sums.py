"""Reduces values within each response. Tensors are [tokens], with the responses one after another."""

from collections.abc import Callable, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

_BLOCK = 64


def responses(values: Tensor, lengths: Sequence[int]) -> Sequence[Tensor]:
    """Splits `values` by response. With no responses it returns one empty part, so that `torch.cat` still works."""
    return values.split(list(lengths) or [0])


def for_each_response(reduce: Callable[[Tensor], Tensor], values: Tensor, lengths: Sequence[int]) -> Tensor:
    """Reduces each response to one number, and repeats that number for each of its tokens."""
    return torch.cat([reduce(response).expand(len(response)) for response in responses(values, lengths)])


def discounted_sums(values: Tensor, decay: float) -> Tensor:
    """Returns sum_{k >= t} decay^(k - t) values_k for each t, in linear time and memory.

    One small matrix product gives the sums within blocks. Sums across blocks are the same problem, 64 times smaller.
    """
    blocks = F.pad(values, (0, -len(values) % _BLOCK)).view(-1, _BLOCK)
    place = torch.arange(_BLOCK, device=values.device, dtype=values.dtype)
    sums = blocks @ (decay ** (place[:, None] - place).abs()).tril()
    if len(blocks) > 1:
        later = discounted_sums(sums[1:, 0], decay**_BLOCK)
        sums[:-1] += later[:, None] * decay ** (_BLOCK - place)
    return sums.flatten()[: len(values)]
