"""Sends typed messages through the rendezvous store, between ranks that do not wait for each other.

Nothing is pickled, since anyone who reaches the store could then run code. No call blocks in the store, so a thread
may share the main thread's connection. A clone would cost the store's host one more descriptor for each rank.
"""

import time
import typing
from typing import Any, Generic, TypeVar

import msgspec
import numpy as np
import torch
import torch.distributed as dist

from megatron_dgpo.runtime.world import World

T = TypeVar("T")
_PART_BYTES = 2**22  # the store refuses a value above 8 MiB
_POLL_SECONDS = 0.02
_DTYPES = {str(dtype): dtype for dtype in vars(torch).values() if isinstance(dtype, torch.dtype)}


def _to_plain(value: np.ndarray | torch.dtype) -> bytes | str:
    return str(value) if isinstance(value, torch.dtype) else value.tobytes()


def _from_plain(kind: Any, data: Any) -> np.ndarray | torch.dtype:
    if kind is torch.dtype:
        return _DTYPES[data]
    return np.frombuffer(data, typing.get_args(typing.get_args(kind)[1])[0]).copy()


class Mailbox(Generic[T]):
    """Any rank may post messages of the type `kind`, and one rank reads them in order."""

    def __init__(self, store: dist.Store, name: str, kind: type[T], reads_here: bool, only_here: bool = False) -> None:
        self.store, self.name, self.reads_here, self.only_here = store, name, reads_here, only_here
        self.encode = msgspec.msgpack.Encoder(enc_hook=_to_plain).encode
        self.decode = msgspec.msgpack.Decoder(kind, dec_hook=_from_plain).decode
        self.own: list[T] = []
        self.taken = 0

    def post(self, message: T) -> None:
        if self.reads_here:
            self.own.append(message)
            return
        data = self.encode(message)
        parts = [data[start : start + _PART_BYTES] for start in range(0, len(data), _PART_BYTES)]
        key = f"{self.name}/{self.store.add(self.name, 1)}"
        for number, part in reversed(list(enumerate(parts))):  # once the first part is there, all of them are
            self.store.set(f"{key}/{number}", bytes([number + 1 < len(parts)]) + part)  # type: ignore[arg-type]

    def take(self) -> list[T]:
        """Returns the messages that have arrived since the last call."""
        messages, self.own = self.own, []
        while not self.only_here and self.store.check([f"{self.name}/{self.taken + 1}/0"]):
            self.taken += 1
            parts: list[bytes] = []
            while not parts or parts[-1][0]:
                key = f"{self.name}/{self.taken}/{len(parts)}"
                parts.append(self.store.get(key))
                self.store.delete_key(key)
            messages.append(self.decode(b"".join(part[1:] for part in parts)))
        return messages


def gather_via_store(world: World, name: str, kind: Any, value: T) -> list[T]:
    """Works like `World.collect`, but uses no process group, so a thread may call it while training goes on.

    Only rank 0 waits. After the store's timeout it raises a TimeoutError whose argument is the first missing rank.
    """
    mailbox: Mailbox[tuple[int, T]] = Mailbox(world.store, name, tuple[int, kind], world.rank == 0)
    mailbox.post((world.rank, value))
    if world.rank:
        return []
    values: dict[int, T] = {}
    seconds = world.store.timeout.total_seconds()  # type: ignore[attr-defined]
    deadline = time.monotonic() + seconds
    while len(values) < world.size:
        if arrived := mailbox.take():
            values.update(arrived)
            deadline = time.monotonic() + seconds
        elif time.monotonic() > deadline:
            raise TimeoutError(min(set(range(world.size)) - set(values)))
        else:
            time.sleep(_POLL_SECONDS)
    world.store.delete_key(name)
    return [values[rank] for rank in range(world.size)]
