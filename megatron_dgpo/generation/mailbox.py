"""Messages between ranks that do not wait for each other, through the rendezvous store."""

import itertools
import typing
from typing import Any, Generic, TypeVar

import msgspec
import numpy as np
import torch.distributed as dist

T = TypeVar("T")
_PART = 2**22  # the store refuses a value above 8 MiB


def _to_bytes(array: np.ndarray) -> bytes:
    return array.tobytes()


def _from_bytes(kind: Any, data: bytes) -> np.ndarray:
    return np.frombuffer(data, typing.get_args(typing.get_args(kind)[1])[0]).copy()


class Mailbox(Generic[T]):
    """Any rank may post, and one reads. Not by pickle: whoever reaches the store could then run code."""

    def __init__(self, store: dist.Store, name: str, kind: type[T], reads_here: bool, only_here: bool = False) -> None:
        self.store, self.name, self.reads_here, self.only_here = store, name, reads_here, only_here
        self.encode = msgspec.msgpack.Encoder(enc_hook=_to_bytes).encode
        self.decode = msgspec.msgpack.Decoder(kind, dec_hook=_from_bytes).decode
        self.own: list[T] = []
        self.taken = 0

    def post(self, message: T) -> None:
        if self.reads_here:
            self.own.append(message)
            return
        data = self.encode(message)
        parts = [data[start : start + _PART] for start in range(0, len(data), _PART)]
        key = f"{self.name}/{self.store.add(self.name, 1)}"
        for number, part in enumerate(parts):
            self.store.set(f"{key}/{number}", bytes([number + 1 < len(parts)]) + part)  # type: ignore[arg-type]

    def take(self) -> list[T]:
        messages, self.own = self.own, []
        for _ in range(0 if self.only_here else self.store.add(self.name, 0) - self.taken):
            self.taken += 1
            data = b""
            for key in (f"{self.name}/{self.taken}/{number}" for number in itertools.count()):
                part = self.store.get(key)
                self.store.delete_key(key)
                data += part[1:]
                if not part[0]:
                    break
            messages.append(self.decode(data))
        return messages
