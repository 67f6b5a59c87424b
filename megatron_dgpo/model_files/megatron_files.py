"""The weights of a converted folder or a run's checkpoint, read under Hugging Face names. Needs no Megatron."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from megatron_dgpo.checkpoints.manifest import SHARD_SUFFIX, read_manifest
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.model_files.index import INDEX, read_index
from megatron_dgpo.model_files.shape import ModelShape
from megatron_dgpo.model_files.shards import read_block
from megatron_dgpo.model_files.stored_tensor import StoredTensor
from megatron_dgpo.model_files.weight_map import Entry, weight_map

_OTHERS = ("optimizer.", "critic.", "reference.")  # what a checkpoint holds beside the policy


class MegatronFiles:
    """Opening checks the index and the shards' sizes. Each block is checked when it is read."""

    def __init__(self, folder: Path, shape: ModelShape) -> None:
        self.folder, manifest = folder, read_manifest(folder)
        if manifest.step and manifest.checksums:
            manifest.check_quickly()
        else:  # a converted model's tokenizer and config.json are the user's to edit, as they were in all of format 1
            manifest.check_sizes(name for name in manifest.sizes if name.endswith((SHARD_SUFFIX, INDEX)))
        index = read_index(folder, manifest.checksums.get(INDEX))
        self.entries = {name: entry for entry in weight_map(shape) if not entry.copy for name in entry.sources}
        self.tensors = {key: tensor for key, tensor in index.items() if not key.startswith(_OTHERS)}
        expected = {entry.key: [*entry.stack(shape), *entry.whole_shape] for entry in self.entries.values()}
        for key, size in expected.items():
            if key not in self.tensors:
                raise DgpoError(f"the weights lack {key}")
            if (found := list(self.tensors[key].shape)) != size:
                raise DgpoError(f"{key} has shape {found}, but config.json implies {size}")
        if extra := [key for key in self.tensors if key not in expected]:
            raise DgpoError(f"the weights hold {extra[0]}, which config.json gives no place")

    def read(self, name: str) -> Any:
        entry = self.entries[name]
        return _LazyTensor(self.folder, name, entry, self.tensors[entry.key])

    def dtype(self, name: str) -> torch.dtype:
        return self.tensors[self.entries[name].key].dtype


@dataclass(frozen=True)
class _LazyTensor:
    folder: Path
    name: str
    entry: Entry
    stored: StoredTensor

    def __getitem__(self, index: slice | tuple[slice, ...]) -> Tensor:
        shape = self.entry.sources[self.name]
        slices = (*(index if isinstance(index, tuple) else (index,)), slice(None))
        rows, columns = range(shape[0])[slices[0]], range((*shape, 1)[1])[slices[1]]
        # Each stretch of the wanted rows: where it lies in the fused parameter, and where it starts in the result.
        stretches = [
            (range(start + part.start - run.start, start + part.stop - run.start), part.start - rows.start)
            for name, run, start in self.entry.runs()
            if name == self.name and (part := _overlap(run, rows))
        ]
        result = torch.empty(len(rows), len(columns), dtype=self.stored.dtype)
        stacked = len(self.entry.place)
        layer = (*self.entry.place, *[0] * len(shape)), (*[1] * stacked, *self.entry.whole_shape)
        for block in self.stored.overlapping(*layer):
            spans = [range(first, first + count) for first, count in zip(block.box.corner, block.box.size, strict=True)]
            down, along, *_ = (*spans[stacked:], range(1))  # a vector has one column
            across = _overlap(along, columns)
            parts = [(part, at - whole.start) for whole, at in stretches if (part := _overlap(whole, down))]
            if across and parts:
                data = read_block(self.folder, block).view(len(down), len(along))[:, _shifted(across, -along.start)]
                for part, shift in parts:
                    result[_shifted(part, shift), _shifted(across, -columns.start)] = data[_shifted(part, -down.start)]
        return result if len(shape) == 2 else result[:, 0]


def _overlap(one: range, other: range) -> range:
    return range(max(one.start, other.start), min(one.stop, other.stop))


def _shifted(span: range, by: int) -> slice:
    return slice(span.start + by, span.stop + by)
