"""Reads and writes the shards of a `torch_dist` checkpoint. A shard is a series of blocks from `torch.save`."""

import io
import itertools
import os
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from megatron_dgpo.checkpoints.manifest import SHARD_SUFFIX, Written
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.runtime.heartbeat import HEARTBEAT


class Box(NamedTuple):
    """A box is a rectangular part of the tensor `key`, whose full shape is `whole`."""

    key: str
    whole: tuple[int, ...]
    corner: tuple[int, ...]
    size: tuple[int, ...]


Slice = tuple[Box, Tensor]
"""A slice is a box of a stored tensor, with a tensor of the box's size that holds or receives its values."""


class Block(NamedTuple):
    """A block records where a rectangular part of a tensor is stored: its file, offset and length."""

    box: Box
    dtype: torch.dtype
    file: str
    offset: int
    length: int
    checksum: int | None
    """Each block has a CRC-32, so that a reader need not hash the whole file. Format 1 has none."""


class Shard(NamedTuple):
    file: Written
    blocks: list[Block]


def shard_name(rank: int) -> str:
    return f"__{rank}_0{SHARD_SUFFIX}"


def write_shard(path: Path, slices: Iterable[Slice]) -> Shard:
    """Writes CPU tensors to a shard, computes their checksums on the way, and syncs the file to the disk."""
    blocks = []
    with path.open("wb") as file:
        stream = _Hashing(file)
        for box, tensor in slices:
            offset, stream.block_checksum = stream.size, 0
            stream.save(tensor)
            blocks.append(Block(box, tensor.dtype, path.name, offset, stream.size - offset, stream.block_checksum))
        file.flush()
        os.fsync(file.fileno())
    return Shard(Written(path.name, stream.size, stream.file_checksum), blocks)


def read_block(folder: Path, block: Block) -> Tensor:
    """Reads and verifies one block, and returns it in the shape of its box."""
    HEARTBEAT.beat()
    path = folder / block.file
    try:
        with path.open("rb") as file:
            file.seek(block.offset)
            data = file.read(block.length)
    except OSError as error:
        raise DgpoError(f"cannot read {path}: {error.strerror}") from None
    if not _is_intact(data, block.checksum):
        raise DgpoError(f"{path} is damaged: a block of {block.box.key} does not match its checksum")
    try:
        return torch.load(io.BytesIO(data), map_location="cpu", weights_only=True).view(block.box.size)
    except Exception:  # A pickle can raise anything, and torch's own message would advise running its code.
        raise DgpoError(f"{path} is damaged: a block of {block.box.key} is not a plain tensor of its size") from None


def _is_intact(data: bytes, checksum: int | None) -> bool:
    if checksum is not None:
        return zlib.crc32(data) == checksum
    try:  # A block is a zip archive, which has checksums that torch writes but never checks.
        return zipfile.ZipFile(io.BytesIO(data)).testzip() is None
    except Exception:  # Damaged headers raise errors of many kinds.
        return False


class _Hashing:
    """Wraps a file for `torch.save`, and computes the checksums of what is written to it."""

    def __init__(self, file: BinaryIO) -> None:
        self.file, self.size, self.file_checksum, self.block_checksum = file, 0, 0, 0

    def save(self, tensor: Tensor) -> None:
        if not tensor.is_contiguous() or tensor.untyped_storage().nbytes() != tensor.nbytes:
            tensor = tensor.clone(memory_format=torch.contiguous_format)  # A view would save its whole storage.
        try:
            torch.save(tensor, self)  # type: ignore[arg-type]
        except RuntimeError as error:  # torch raises this after a failed write, which hides the OSError.
            raise error.__context__ if isinstance(error.__context__, OSError) else error from None

    def write(self, data: bytes) -> int:
        self.file_checksum = zlib.crc32(data, self.file_checksum)
        self.block_checksum = zlib.crc32(data, self.block_checksum)
        self.size += len(data)
        return self.file.write(data)

    def flush(self) -> None:
        """Does nothing, because `write_shard` flushes once at the end."""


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
