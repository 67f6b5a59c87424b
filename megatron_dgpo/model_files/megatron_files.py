"""The weights of a converted folder or a run's checkpoint, read under Hugging Face names. Needs no Megatron."""

import io
import pickle
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from megatron_dgpo.checkpoints.manifest import read_manifest
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.model_files.shape import ModelShape
from megatron_dgpo.model_files.weight_map import Entry, weight_map


@dataclass(frozen=True)
class _Block:
    """A rectangle of one whole parameter, and where it is stored. A vector has one column."""

    rows: range
    columns: range
    file: Path
    offset: int
    length: int

    def load(self) -> Tensor:
        try:
            with self.file.open("rb") as file:
                file.seek(self.offset)
                tensor = torch.load(io.BytesIO(file.read(self.length)), weights_only=True)
        except (OSError, RuntimeError, EOFError, pickle.UnpicklingError) as error:
            raise DgpoError(f"{self.file} is missing or damaged: {str(error).splitlines()[0]}") from None
        return tensor.view(len(self.rows), len(self.columns))


class MegatronFiles:
    def __init__(self, folder: Path, shape: ModelShape) -> None:
        read_manifest(folder, only_tensors=True)
        metadata = _read_metadata(folder / ".metadata")
        self.entries = {name: entry for entry in weight_map(shape) if not entry.copy for name in entry.sources}
        self.dtypes: dict[str, torch.dtype] = {}
        self.blocks: dict[tuple[str, int], list[_Block]] = defaultdict(list)
        stored = {key: value for key, value in metadata.state_dict_metadata.items() if not key.startswith("optimizer.")}
        places = {(index.fqn, tuple(index.offset)): place for index, place in metadata.storage_data.items()}
        for key, entry in {entry.key: entry for entry in self.entries.values()}.items():
            if key not in stored:
                raise DgpoError(f"the weights lack {key}")
            tensor, size = stored.pop(key), [*[shape.layers] * entry.in_layer, *entry.whole_shape]
            if list(tensor.size) != size:
                raise DgpoError(f"{key} has shape {list(tensor.size)}, but config.json implies {size}")
            self.dtypes[key] = tensor.properties.dtype
            for chunk in tensor.chunks:
                spans = [range(first, first + count) for first, count in zip(chunk.offsets, chunk.sizes, strict=True)]
                layer = spans.pop(0).start if entry.in_layer else entry.layer
                (rows, columns, *_), place = (*spans, range(1)), places[key, tuple(chunk.offsets)]
                block = _Block(rows, columns, folder / Path(place.relative_path).name, place.offset, place.length)
                self.blocks[key, layer].append(block)
        if stored:
            raise DgpoError(f"the weights hold {next(iter(stored))}, which config.json gives no place")

    def read(self, name: str) -> Any:
        entry = self.entries[name]
        return _LazyTensor(name, entry, self.blocks[entry.key, entry.layer], self.dtype(name))

    def dtype(self, name: str) -> torch.dtype:
        return self.dtypes[self.entries[name].key]


@dataclass(frozen=True)
class _LazyTensor:
    name: str
    entry: Entry
    blocks: list[_Block]
    dtype: torch.dtype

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
        result, filled = torch.empty(len(rows), len(columns), dtype=self.dtype), 0
        for block in self.blocks:
            across = _overlap(block.columns, columns)
            parts = [(part, at - whole.start) for whole, at in stretches if (part := _overlap(whole, block.rows))]
            if across and parts:
                data = block.load()[:, _shifted(across, -block.columns.start)]
                for part, shift in parts:
                    result[_shifted(part, shift), _shifted(across, -columns.start)] = data[
                        _shifted(part, -block.rows.start)
                    ]
                    filled += len(part) * len(across)
        if filled != result.numel():
            raise DgpoError(f"the checkpoint's pieces do not cover {self.name}")
        return result if len(shape) == 2 else result[:, 0]


def _overlap(one: range, other: range) -> range:
    return range(max(one.start, other.start), min(one.stop, other.stop))


def _shifted(span: range, by: int) -> slice:
    return slice(span.start + by, span.stop + by)


class _IndexOnly(pickle.Unpickler):
    """The index is a pickle. Opening a model must not run its author's code, so only the index's own types load."""

    def find_class(self, module: str, name: str) -> Any:
        if module in ("torch", "torch.distributed.checkpoint.metadata", "torch.distributed.checkpoint.filesystem"):
            found = super().find_class(module, name) if "." not in name else None
            own_record = module.endswith("metadata") and isinstance(found, type) and found.__module__ == module
            if own_record or isinstance(found, torch.dtype) or name in ("Size", "_StorageInfo"):
                return found
        if (module, name) in (("torch.serialization", "_get_layout"), ("pathlib", "PosixPath")):
            return super().find_class(module, name)
        raise pickle.UnpicklingError(f"it refers to {module}.{name}")


def _read_metadata(path: Path) -> Any:
    try:
        with path.open("rb") as file:
            return _IndexOnly(file).load()
    except Exception as error:  # a damaged pickle can raise anything
        raise DgpoError(f"{path.name} is not a checkpoint's index: {error}") from None
