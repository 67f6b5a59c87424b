"""Finds and reads slices of a checkpoint's tensors, each of which is stored as blocks that cover it exactly."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from megatron_dgpo.errors import DgpoError
from megatron_dgpo.model_files.shards import Block, Box, read_block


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


Slice = tuple[Box, Tensor]
"""A slice is a box of a stored tensor, with a tensor of the box's size that holds or receives its values."""


def read_slices(folder: Path, index: Mapping[str, StoredTensor], slices: Iterable[Slice]) -> None:
    """Fills each slice's tensor from the checkpoint. Only the blocks that they overlap are read, each of them once."""
    for block, wanted in plan_reads(folder, index, slices):
        data = read_block(folder, block)
        for box, tensor in wanted:
            tensor[_within(box, block.box)].copy_(data[_within(block.box, box)])


def plan_reads(
    folder: Path, index: Mapping[str, StoredTensor], slices: Iterable[Slice]
) -> list[tuple[Block, list[Slice]]]:
    """Returns the blocks to read, in the order of the files, each with the slices that overlap it."""
    plan = defaultdict(list)
    for box, tensor in slices:
        if box.key not in index or index[box.key].shape != box.whole:
            raise DgpoError(f"the checkpoint {folder} has no {box.key} of shape {list(box.whole)}")
        for block in index[box.key].overlapping(box.corner, box.size):
            plan[block].append((box, tensor))
    return sorted(plan.items(), key=lambda item: (item[0].file, item[0].offset))


def _within(box: Box, other: Box) -> tuple[slice, ...]:
    """Returns the part of `box` that `other` overlaps, counted from the corner of `box`."""
    axes = zip(box.corner, other.corner, other.size, strict=True)
    return tuple(slice(max(0, theirs - ours), theirs + count - ours) for ours, theirs, count in axes)


def covers_exactly(low: NDArray[np.int64], high: NDArray[np.int64], shape: Sequence[int]) -> bool:
    """Returns whether each element is in exactly one box. `low` and the exclusive `high` are [boxes, dimensions].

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
