"""Reads the weights of a converted folder or a run's checkpoint by their Hugging Face names, without Megatron."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from megatron_dgpo.checkpoints.manifest import SHARD_SUFFIX, read_manifest
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.models.files.index import INDEX, read_index
from megatron_dgpo.models.files.merging import Adapter, LazyTensors
from megatron_dgpo.models.files.safetensor_files import MISMATCH
from megatron_dgpo.models.files.shape import Lora, ModelShape
from megatron_dgpo.models.files.shards import Box, StoredTensor, read_slices
from megatron_dgpo.models.files.weight_map import Entry, trained_map

_NON_POLICY_PREFIXES = ("optimizer.", "critic.", "reference.")


class MegatronFiles:
    """Reads tensors from a Megatron checkpoint, and verifies each block when it is read."""

    def __init__(self, folder: Path, shape: ModelShape) -> None:
        """Checks the file sizes, and that the index matches `shape`. With LoRA, only the adapter may be stored."""
        self.folder, manifest = folder, read_manifest(folder)
        if manifest.step and manifest.checksums:
            manifest.check_quickly()
        else:  # Users may edit the tokenizer and config.json of a converted model or a checkpoint of format 1.
            manifest.check_sizes(name for name in manifest.sizes if name.endswith((SHARD_SUFFIX, INDEX)))
        index = read_index(folder, manifest.checksums.get(INDEX))
        self.entries = {name: entry for entry in trained_map(shape) if not entry.copy for name in entry.sources}
        self.tensors = {key: tensor for key, tensor in index.items() if not key.startswith(_NON_POLICY_PREFIXES)}
        expected = {entry.key: [*entry.stack(shape), *entry.whole_shape] for entry in self.entries.values()}
        for key, size in expected.items():
            if key not in self.tensors:
                raise DgpoError(f"the weights lack {key}; {MISMATCH}")
            if (found := list(self.tensors[key].shape)) != size:
                raise DgpoError(f"{key} has shape {found}, but config.json implies {size}; {MISMATCH}")
        if extra := [key for key in self.tensors if key not in expected]:
            raise DgpoError(f"the weights hold {extra[0]}, but config.json describes no such tensor; {MISMATCH}")

    def read(self, name: str) -> Any:
        entry = self.entries[name]
        return _LazyTensor(self.folder, name, entry, self.tensors[entry.key])

    def dtype(self, name: str) -> torch.dtype:
        return self.tensors[self.entries[name].key].dtype


def checkpoint_adapter(folder: Path, shape: ModelShape) -> Adapter | None:
    """Returns the fp32 adapter of a checkpoint's policy, or None if the run had no LoRA."""
    state = read_manifest(folder).state
    if not (stored := state.get("shapes", {}).get("policy", {}).get("lora")):
        return None
    lora = Lora(**stored | {"targets": tuple(stored["targets"])})
    files = MegatronFiles(folder, replace(shape, lora=lora))
    base = state["bases"]["policy"]
    return Adapter(lora, LazyTensors(files.entries, files.read), base["source"], base["sample"])


@dataclass(frozen=True)
class _LazyTensor:
    folder: Path
    name: str
    entry: Entry
    stored: StoredTensor

    def __getitem__(self, index: slice | tuple[slice, ...]) -> Tensor:
        entry, shape = self.entry, self.entry.sources[self.name]
        axes = (*(index if isinstance(index, tuple) else (index,)), slice(None))
        rows, *columns = (range(size)[axis] for size, axis in zip(shape, axes, strict=False))
        result, slices = torch.empty(len(rows), *map(len, columns), dtype=self.stored.dtype), []
        for name, run, start in entry.runs():  # A fused parameter holds this tensor's rows in several runs.
            first, stop = max(run.start, rows.start), min(run.stop, rows.stop)
            if name == self.name and first < stop:
                part = result[first - rows.start : stop - rows.start][(None,) * len(entry.place)]
                corner = (*entry.place, start + first - run.start, *(axis.start for axis in columns))
                slices.append((Box(entry.key, self.stored.shape, corner, tuple(part.shape)), part))
        read_slices(self.folder, {entry.key: self.stored}, slices)
        return result
