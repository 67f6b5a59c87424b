"""Reads and writes the shards of a `torch_dist` checkpoint. A shard is a series of blocks from `torch.save`."""

import io
import os
import zipfile
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import BinaryIO, NamedTuple

import torch
from torch import Tensor

from megatron_dgpo.checkpoints.manifest import SHARD_SUFFIX, Written
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.launch.heartbeat import HEARTBEAT


class Box(NamedTuple):
    """A box is a rectangular part of the tensor `key`, whose full shape is `whole`."""

    key: str
    whole: tuple[int, ...]
    corner: tuple[int, ...]
    size: tuple[int, ...]


class Block(NamedTuple):
    """A block is a box together with its position in a shard."""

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


def write_shard(path: Path, parts: Iterable[tuple[Box, Tensor]]) -> Shard:
    """Writes CPU tensors to a shard, computes their checksums on the way, and syncs the file to the disk."""
    blocks = []
    with path.open("wb") as file:
        stream = _Hashing(file)
        for box, tensor in parts:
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
