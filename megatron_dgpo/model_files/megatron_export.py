"""Write a model's weights as a Megatron distributed checkpoint, in one process and a small block at a time."""

import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
import torch.distributed.checkpoint as dcp
from torch import Tensor
from torch.distributed.checkpoint.metadata import ChunkStorageMetadata, MetadataIndex, TensorProperties
from torch.distributed.checkpoint.planner import SavePlan, TensorWriteData, WriteItem, WriteItemType

from megatron_dgpo.checkpoints.manifest import seal
from megatron_dgpo.model_files.export import whole_or_absent, write_companions
from megatron_dgpo.model_files.folder import ModelFolder
from megatron_dgpo.model_files.weight_map import weight_map

BLOCK_ELEMENTS = 2**24


def write_converted(source: ModelFolder, target: Path, dtype: str | None, advance: Callable[[int], None]) -> None:
    """`advance` hears how many more parameters have been read."""
    with whole_or_absent(target) as partial:
        try:
            writer = dcp.FileSystemWriter(partial, per_thread_copy_ahead=0)
            dcp.save({}, storage_writer=writer, planner=_BlockPlanner(source, dtype, advance), no_dist=True)
        except dcp.CheckpointException as error:
            raise next(iter(error.failures.values()))[0] from None
        label_for_megatron(partial)
        write_companions(source, partial, dtype)
        seal(partial, 0, {})


def label_for_megatron(folder: Path) -> None:
    """The two files by which Megatron knows a torch checkpoint for one of its own."""
    torch.save({}, folder / "common.pt")
    (folder / "metadata.json").write_text(json.dumps({"sharded_backend": "torch_dist", "sharded_backend_version": 1}))


class _BlockPlanner(dcp.DefaultSavePlanner):
    """Announces every block at once, and reads each only when the writer asks for it."""

    def __init__(self, source: ModelFolder, dtype: str | None, advance: Callable[[int], None]) -> None:
        super().__init__(flatten_state_dict=False)
        self.source, self.advance = source, advance
        self.items: list[WriteItem] = []
        self.origins: dict[MetadataIndex, tuple[str, slice]] = {}
        for entry in (entry for entry in weight_map(source.shape) if not entry.copy):
            stack, place = ([source.shape.layers], [entry.layer]) if entry.in_layer else ([], [])
            size, across = torch.Size([*stack, *entry.whole_shape]), entry.whole_shape[1:]
            height = max(1, BLOCK_ELEMENTS // math.prod(across))
            for name, rows, start in entry.runs():
                properties = TensorProperties(getattr(torch, dtype) if dtype else source.files.dtype(name))
                for part in (rows[first : first + height] for first in range(0, len(rows), height)):
                    corner = torch.Size([*place, start + part.start - rows.start, *(0 for _ in across)])
                    chunk = ChunkStorageMetadata(corner, torch.Size([*(1 for _ in stack), len(part), *across]))
                    index, data = MetadataIndex(entry.key, corner), TensorWriteData(chunk, properties, size)
                    self.items.append(WriteItem(index, WriteItemType.SHARD, tensor_data=data))
                    self.origins[index] = name, slice(part.start, part.stop)

    def create_local_plan(self) -> SavePlan:
        return SavePlan(self.items)

    def resolve_data(self, write_item: Any) -> Tensor:
        name, rows = self.origins[MetadataIndex(write_item.index.fqn, write_item.index.offset)]
        block = self.source.read(name)[rows].to(write_item.tensor_data.properties.dtype)
        self.advance(block.numel())
        return block.reshape(write_item.tensor_data.chunk.sizes)
