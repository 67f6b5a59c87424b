"""Reads and writes `.metadata`, the index that says where each block of a `torch_dist` checkpoint is stored.

It holds torch's own records, so stock Megatron reads it. torch's planners are not used to make it: they
compare pieces pair by pair when a tensor is cut irregularly along two axes, as ours are.
"""

import gc
import io
import json
import pickle
import zlib
from collections import defaultdict
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import torch
from torch.distributed.checkpoint import filesystem, metadata

from megatron_dgpo.errors import DgpoError
from megatron_dgpo.models.files.shards import Block, Box, Shard, StoredTensor

INDEX = ".metadata"


def write_index(folder: Path, shards: Iterable[Shard]) -> None:
    """Writes the index, and the two files by which Megatron recognises a checkpoint as its own."""
    grouped = defaultdict(list)
    for shard in shards:
        for block in shard.blocks:
            grouped[block.box.key].append(block)
    tensors = {key: StoredTensor(blocks) for key, blocks in grouped.items()}
    (folder / INDEX).write_bytes(pickle.dumps(_torch_metadata(tensors)))
    torch.save({}, common := io.BytesIO())  # torch.save to a file would raise no OSError on a full disk.
    (folder / "common.pt").write_bytes(common.getvalue())
    (folder / "metadata.json").write_text(json.dumps({"sharded_backend": "torch_dist", "sharded_backend_version": 1}))


def _torch_metadata(tensors: Mapping[str, StoredTensor]) -> metadata.Metadata:
    described: dict[str, metadata.STORAGE_TYPES] = {}
    places = {}
    for key, tensor in tensors.items():
        chunks = []
        for number, block in enumerate(tensor.blocks):
            chunks.append(metadata.ChunkStorageMetadata(torch.Size(block.box.corner), torch.Size(block.box.size)))
            place = filesystem._StorageInfo(block.file, block.offset, block.length)
            vars(place)["checksum"] = block.checksum  # This is our own field, which other readers ignore.
            places[metadata.MetadataIndex(key, block.box.corner, number)] = place
        properties = metadata.TensorProperties(tensor.dtype)
        described[key] = metadata.TensorStorageMetadata(properties, torch.Size(tensor.shape), chunks)
    return metadata.Metadata(described, storage_data=places, version=filesystem.CURRENT_DCP_VERSION)


def read_index(folder: Path, checksum: int | None = None) -> dict[str, StoredTensor]:
    try:
        raw = (folder / INDEX).read_bytes()
    except OSError as error:
        raise DgpoError(f"cannot read {folder / INDEX}: {error.strerror}") from None
    gc_was_on = gc.isenabled()
    gc.disable()  # Its repeated passes over so many new objects would double the time.
    try:
        if checksum not in (None, zlib.crc32(raw)):
            raise ValueError("it does not match its checksum")
        return _tensors(_RestrictedUnpickler(io.BytesIO(raw)).load())
    except Exception as error:  # A damaged pickle can raise any exception.
        raise DgpoError(f"{folder / INDEX} is damaged, or not a checkpoint's index: {error}") from None
    finally:
        if gc_was_on:
            gc.enable()


def _tensors(index: Any) -> dict[str, StoredTensor]:
    """Converts the unpickled index to `StoredTensor`s. Paths are cut to file names, so none can leave the folder."""
    places = {(name.fqn, name.offset): place for name, place in index.storage_data.items()}
    files = {path: Path(path).name for path in {place.relative_path for place in places.values()}}
    tensors = {}
    for key, tensor in index.state_dict_metadata.items():
        blocks, dtype = [], tensor.properties.state[0]
        for chunk in tensor.chunks:
            box, place = Box(key, tensor.size, chunk.offsets, chunk.sizes), places[key, chunk.offsets]
            blocks.append(Block(box, dtype, files[place.relative_path], place.offset, place.length, place.checksum))
        tensors[key] = StoredTensor(blocks)
    return tensors


class _Record:
    """Replaces a class that the index names. It stores the fields and runs none of that class's code."""

    checksum = None

    def __init__(self, *_: object) -> None:
        pass


class _Packed(_Record):
    """Replaces a class that pickles its fields as a tuple."""

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.state = state


_RECORDS = ("Metadata", "MetadataIndex", "StorageMeta", "TensorStorageMetadata", "ChunkStorageMetadata")
_STAND_INS: dict[tuple[str, str], Any] = {
    **{(metadata.__name__, name): _Record for name in (*_RECORDS, "_MEM_FORMAT_ENCODING")},
    **{("torch", name): value for name, value in vars(torch).items() if isinstance(value, torch.dtype)},
    (metadata.__name__, "TensorProperties"): _Packed,
    (filesystem.__name__, "_StorageInfo"): _Record,
    ("torch", "Size"): tuple,
    ("torch.serialization", "_get_layout"): _Record,
    ("pathlib", "PosixPath"): _Record,
    ("pathlib._local", "PosixPath"): _Record,
}


class _RestrictedUnpickler(pickle.Unpickler):
    """Unpickles the index without importing anything that it names, so that it cannot run its author's code."""

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) not in _STAND_INS:
            raise pickle.UnpicklingError(f"it refers to {module}.{name}")
        return _STAND_INS[module, name]
