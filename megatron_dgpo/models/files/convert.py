"""Converts a model between Hugging Face's format and Megatron's, in one process and one block at a time."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import torch
from rich.console import Console
from rich.progress import Progress
from torch import Tensor

from megatron_dgpo.checkpoints.manifest import read_manifest, seal
from megatron_dgpo.checkpoints.publish import atomic_folder
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.models.files.export import write_companions, write_folder
from megatron_dgpo.models.files.folder import ModelFolder, newest_policy, open_model
from megatron_dgpo.models.files.index import write_index
from megatron_dgpo.models.files.megatron_files import MegatronFiles
from megatron_dgpo.models.files.merging import MergedFiles
from megatron_dgpo.models.files.shards import Box, Slice, shard_name, write_shard
from megatron_dgpo.models.files.weight_map import parameter_count, weight_map

FORMATS = {"hf": "a Hugging Face folder", "megatron": "a Megatron checkpoint"}
BLOCK_ELEMENTS = 2**24


def convert(source: str, target: Path, dtype: str | None = None, to: str | None = None) -> None:
    """Converts `source` into the other format. If `to` is given, it must name that format."""
    target = target.expanduser().resolve()
    if target.exists() and (not target.is_dir() or any(target.iterdir())):
        raise DgpoError(f"{target} already exists; remove it or choose another destination")
    model = open_model(newest_policy(source, print))
    direction = "hf" if isinstance(model.files, MegatronFiles | MergedFiles) else "megatron"
    if to and to != direction:
        raise DgpoError(f"{source} is already {FORMATS[to]}")

    with Progress(console=Console(stderr=True), transient=True) as progress:
        advance = partial(progress.advance, progress.add_task("converting", total=parameter_count(model.shape)))
        if direction == "megatron":
            write_converted(model, target, dtype, advance)
        else:
            # A checkpoint holds fp32 main parameters, but the policy that generated was rounded to the run's dtype.
            trained_in = read_manifest(model.path).state.get("config", {}).get("model", {}).get("dtype")
            adapter = None
            if isinstance(model.files, MergedFiles):
                adapter = model.files.adapter
                model = replace(model, files=replace(model.files, run_dtype=getattr(torch, dtype or trained_in)))
            write_folder(_counted(model, advance), model, target, dtype or trained_in, adapter=adapter)
    print(f"converted {model.path} to {FORMATS[direction]}: {target}")


def _counted(model: ModelFolder, advance: Callable[[int], None]) -> Iterator[tuple[str, Tensor]]:
    for name, tensor in model.weights():
        yield name, tensor
        advance(tensor.numel())


def write_converted(source: ModelFolder, target: Path, dtype: str | None, advance: Callable[[int], None]) -> None:
    """Writes `source` to `target`, and calls `advance` with the number of parameters in each block that it reads."""
    with atomic_folder(target) as folder:
        shard = write_shard(folder / shard_name(0), _parts(source, dtype, advance))
        write_index(folder, [shard])
        write_companions(source, folder, dtype)
        seal(folder, 0, {}, [shard.file])


def _parts(source: ModelFolder, dtype: str | None, advance: Callable[[int], None]) -> Iterator[Slice]:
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
