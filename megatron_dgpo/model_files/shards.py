"""The tensor files of a `torch_dist` checkpoint. Each is a row of blocks, and each block a `torch.save` of a box."""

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
    """A rectangular part of the tensor `key`, whose shape is `whole`."""

    key: str
    whole: tuple[int, ...]
    corner: tuple[int, ...]
    size: tuple[int, ...]


class Block(NamedTuple):
    """A box, and where it is stored."""

    box: Box
    dtype: torch.dtype
    file: str
    offset: int
    length: int
    checksum: int | None
    """Its own, so that a reader of a few blocks need not hash the file. Format 1 has none."""


class Shard(NamedTuple):
    file: Written
    blocks: list[Block]


def shard_name(rank: int) -> str:
    return f"__{rank}_0{SHARD_SUFFIX}"


def write_shard(path: Path, parts: Iterable[tuple[Box, Tensor]]) -> Shard:
    """Host tensors, hashed on their way to the file, which is then synced."""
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
    """In the shape of its box."""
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
    except Exception:  # a pickle can raise anything, and torch's message would advise running its code
        raise DgpoError(f"{path} is damaged: a block of {block.box.key} is not a plain tensor of its size") from None


def _is_intact(data: bytes, checksum: int | None) -> bool:
    if checksum is not None:
        return zlib.crc32(data) == checksum
    try:  # a block is a zip archive, whose own checksums torch writes and never reads
        return zipfile.ZipFile(io.BytesIO(data)).testzip() is None
    except Exception:  # spoiled headers raise errors of many kinds
        return False


class _Hashing:
    """As much of a file as `torch.save` needs."""

    def __init__(self, file: BinaryIO) -> None:
        self.file, self.size, self.file_checksum, self.block_checksum = file, 0, 0, 0

    def save(self, tensor: Tensor) -> None:
        if not tensor.is_contiguous() or tensor.untyped_storage().nbytes() != tensor.nbytes:
            tensor = tensor.clone(memory_format=torch.contiguous_format)  # a view would bring its whole storage
        try:
            torch.save(tensor, self)  # type: ignore[arg-type]
        except RuntimeError as error:  # raised while handling a failed write, and hiding its cause
            raise error.__context__ if isinstance(error.__context__, OSError) else error from None

    def write(self, data: bytes) -> int:
        self.file_checksum = zlib.crc32(data, self.file_checksum)
        self.block_checksum = zlib.crc32(data, self.block_checksum)
        self.size += len(data)
        return self.file.write(data)

    def flush(self) -> None:
        """Once, at the end of the shard, is enough."""
