"""Writes a model's weights as a Megatron distributed checkpoint, in one process and one small block at a time."""

import math
from collections.abc import Callable, Iterator
from pathlib import Path

import torch
from torch import Tensor

from megatron_dgpo.checkpoints.manifest import seal
from megatron_dgpo.checkpoints.publish import atomic_folder
from megatron_dgpo.model_files.export import write_companions
from megatron_dgpo.model_files.folder import ModelFolder
from megatron_dgpo.model_files.index import write_index
from megatron_dgpo.model_files.shards import Box, shard_name, write_shard
from megatron_dgpo.model_files.weight_map import weight_map

BLOCK_ELEMENTS = 2**24


def write_converted(source: ModelFolder, target: Path, dtype: str | None, advance: Callable[[int], None]) -> None:
    """Writes `source` to `target`, and calls `advance` with the number of parameters in each block that it reads."""
    with atomic_folder(target) as partial:
        shard = write_shard(partial / shard_name(0), _parts(source, dtype, advance))
        write_index(partial, [shard])
        write_companions(source, partial, dtype)
        seal(partial, 0, {}, [shard.file])


def _parts(source: ModelFolder, dtype: str | None, advance: Callable[[int], None]) -> Iterator[tuple[Box, Tensor]]:
    entries = [entry for entry in weight_map(source.shape) if not entry.copy]
    types: dict[str, torch.dtype] = {}  # A stacked tensor has one dtype, although its sources may differ.
    for key, name in ((entry.key, name) for entry in entries for name in entry.sources):
        own = getattr(torch, dtype) if dtype else source.files.dtype(name)
        types[key] = torch.promote_types(types.get(key, own), own)
    for entry in entries:
        stack, place = entry.stack(source.shape), entry.place
        whole, across = (*stack, *entry.whole_shape), entry.whole_shape[1:]
        height = max(1, BLOCK_ELEMENTS // math.prod(across))
        for name, rows, start in entry.runs():
            for part in (rows[first : first + height] for first in range(0, len(rows), height)):
                corner = (*place, start + part.start - rows.start, *(0 for _ in across))
                size = (*(1 for _ in stack), len(part), *across)
                data = source.read(name)[part.start : part.stop].to(types[entry.key])
                advance(data.numel())
                yield Box(entry.key, whole, corner, size), data.reshape(size)
