"""One whole tensor of a checkpoint, as blocks that are known to cover it exactly."""

import itertools
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from megatron_dgpo.errors import DgpoError
from megatron_dgpo.model_files.shards import Block


class StoredTensor:
    def __init__(self, blocks: list[Block]) -> None:
        first = blocks[0]
        self.blocks, self.shape, self.dtype = blocks, first.box.whole, first.dtype
        if any(block.box.whole != self.shape or block.dtype != self.dtype for block in blocks):
            raise DgpoError(f"the pieces of {first.box.key} disagree on its shape or type")
        self.low = np.array([block.box.corner for block in blocks], dtype=np.int64)
        self.high = self.low + np.array([block.box.size for block in blocks], dtype=np.int64)
        if not covers_exactly(self.low, self.high, self.shape):
            raise DgpoError(f"the pieces of {first.box.key} do not cover it exactly once")

    def overlapping(self, corner: Sequence[int], size: Sequence[int]) -> list[Block]:
        shared = np.maximum(self.low, corner) < np.minimum(self.high, np.add(corner, size))
        return [self.blocks[number] for number in np.flatnonzero(shared.all(axis=1))]


def covers_exactly(low: NDArray[np.int64], high: NDArray[np.int64], shape: Sequence[int]) -> bool:
    """Whether each element lies in exactly one of the boxes [low, high), each [boxes, dimensions]. One sort.

    Differencing a box's indicator along every axis leaves +1 or -1 at each of its corners, and can be undone. So the
    boxes add up to the whole if and only if their signed corners add up to the whole's.
    """
    if (low < 0).any() or (high < low).any() or (high > shape).any():
        return False
    grid = np.add(shape, 1)
    signed: tuple[list[NDArray[np.intp]], ...] = ([], [])
    for far in itertools.product((False, True), repeat=len(shape)):
        odd = sum(far) % 2
        signed[odd].append(np.ravel_multi_index(tuple(np.where(far, high, low).T), grid))
        signed[1 - odd].append(np.ravel_multi_index(tuple(np.where(far, [shape], 0).T), grid))
    plus, minus = (np.sort(np.concatenate(corners)) for corners in signed)
    return np.array_equal(plus, minus)
