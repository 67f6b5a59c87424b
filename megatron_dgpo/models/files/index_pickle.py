"""Builds the pickle of torch's `Metadata` directly, without creating the objects in it.

Building and pickling five objects for each block takes seconds at 512 ranks, in a thread that holds the GIL against
training. A pickle is a program for a stack machine, so the same one can be put together from pieces of bytes.
"""

import pickle
from collections.abc import Hashable, Iterable, Mapping

import torch
from torch.distributed.checkpoint import filesystem, metadata

from megatron_dgpo.models.files.shards import StoredTensor

_PROTOCOL = 3  # This is the last protocol whose pickles can be nested: it has no frames, and numbers its memo slots.
_FIRST_SLOT = 256  # The pickles that `_plain` makes use the memo slots below this one.


def pickle_index(tensors: Mapping[str, StoredTensor]) -> bytes:
    shared = _Shared()
    chunk = shared.layout(metadata.ChunkStorageMetadata, "offsets", "sizes")
    name = shared.layout(metadata.MetadataIndex, "fqn", "offset", "index")
    # The checksum is our own field, which other readers ignore.
    place = shared.layout(filesystem._StorageInfo, "relative_path", "offset", "length", "checksum")
    whole = shared.layout(metadata.TensorStorageMetadata, "properties", "size", "chunks")
    top = shared.layout(metadata.Metadata, "state_dict_metadata", "storage_data", "version")

    described, places = [], []
    for key, tensor in tensors.items():
        chunks = []
        for number, (box, _, file, offset, length, checksum) in enumerate(tensor.blocks):
            corner = shared[box.corner]
            chunks.append(chunk % (corner, shared[box.size]))
            places.append(name % (shared[key], corner, shared[number]))
            places.append(place % (shared[file], _plain(offset), shared[length], _plain(checksum)))
        listed = pickle.EMPTY_LIST + pickle.MARK + b"".join(chunks) + pickle.APPENDS
        properties = _plain(metadata.TensorProperties(tensor.dtype))
        described += [shared[key], whole % (properties, shared[tensor.shape], listed)]
    body = top % (_dictionary(described), _dictionary(places), _plain(filesystem.CURRENT_DCP_VERSION))
    return b"".join([pickle.PROTO, bytes([_PROTOCOL]), *shared.definitions, body, pickle.STOP])


def _plain(value: object) -> bytes:
    """Returns the opcodes that push `value`, which are its pickle without the header and the STOP."""
    return pickle.dumps(value, _PROTOCOL)[2:-1]


def _dictionary(keys_and_values: Iterable[bytes]) -> bytes:
    return pickle.EMPTY_DICT + pickle.MARK + b"".join(keys_and_values) + pickle.SETITEMS


class _Shared(dict[Hashable, bytes]):
    """Maps a value to the opcodes that push it from the memo. A tuple is stored as a `torch.Size`."""

    def __init__(self) -> None:
        self.definitions: list[bytes] = []

    def __missing__(self, value: Hashable) -> bytes:
        made = self[torch.Size] + _plain((value,)) + pickle.REDUCE if isinstance(value, tuple) else _plain(value)
        slot = (_FIRST_SLOT + len(self)).to_bytes(4, "little")
        self.definitions.append(made + pickle.LONG_BINPUT + slot + pickle.POP)
        self[value] = pickle.LONG_BINGET + slot
        return self[value]

    def layout(self, kind: type, *fields: str) -> bytes:
        """Returns a `%` template that pushes an instance of `kind`, given the opcodes that push each field."""
        new, *names = (self[value].replace(b"%", b"%%") for value in (kind, *fields))
        return new + pickle.EMPTY_TUPLE + pickle.NEWOBJ + _dictionary(name + b"%b" for name in names) + pickle.BUILD
