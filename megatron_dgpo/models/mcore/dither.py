"""Adds noise of less than half a bf16 step to fp32 main parameters that start at exact bf16 values.

Such a parameter must move half a step before its bf16 weight changes, so small updates have no effect for a long time.
The noise leaves the bf16 weights as they are, and makes their expected change equal that of the main parameters.
"""

import hashlib
from collections.abc import Sequence

import torch
from torch import Tensor

_BLOCK_ELEMENTS = 2**22
_MIXERS = (0xBF58476D1CE4E5B9 - 2**64, 0x94D049BB133111EB - 2**64)  # These are SplitMix64's multipliers.


def dither(block: Tensor, corner: Sequence[int], whole: Sequence[int], name: str) -> None:
    """Dithers `block` in place. The noise depends only on `name` and each element's index in the whole tensor."""
    start = int.from_bytes(hashlib.sha256(name.encode()).digest()[:7])
    first = 0
    for offset, size in zip(corner, whole, strict=True):
        first = first * size + offset
    matrix = block.view(-1, block.shape[-1])
    columns = torch.arange(matrix.shape[1], device=block.device) + (start + first)
    for rows in torch.arange(len(matrix), device=block.device).split(max(1, _BLOCK_ELEMENTS // matrix.shape[1])):
        state = (rows[:, None] * whole[-1] + columns) * _MIXERS[1]
        for shift, mixer in zip((30, 27), _MIXERS, strict=True):
            state = (state ^ ((state >> shift) & (2 ** (64 - shift) - 1))) * mixer
        noise = ((state >> 32) & (2**32 - 1)) % 65535 - 32767
        values = matrix[rows]
        matrix[rows] = (values.view(torch.int32) + (noise * (values != 0)).int()).view(torch.float32)
