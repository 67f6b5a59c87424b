"""This rank's place in the job, and the exchange of small Python objects between ranks."""

from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from megatron_dgpo.launch.stopping import STOP, Stopped

T = TypeVar("T")


@dataclass(frozen=True)
class World:
    rank: int
    size: int
    device: torch.device
    host_group: dist.ProcessGroup
    """Every rank, on gloo, so that objects need no device memory."""
    store: dist.Store
    """The rendezvous store. A thread that waits on it needs a `clone()` of its own."""

    def gather(self, value: T) -> list[T]:
        """Every rank's value, in rank order, on every rank."""
        values: list[Any] = [None] * self.size
        dist.all_gather_object(values, value, group=self.host_group)
        return values

    def merge(self, part: dict[int, T]) -> dict[int, T]:
        """The union of every rank's dictionary. `gather` would pad each to the largest, which one rank may fill."""
        holders = [rank for rank, holds in enumerate(self.gather(bool(part))) if holds]
        return {key: value for rank in holders for key, value in self.broadcast(part, rank).items()}

    def broadcast(self, value: T | None, source: int = 0) -> T:
        """One rank's value, on every rank."""
        values: list[Any] = [value]
        dist.broadcast_object_list(values, src=source, group=self.host_group)
        return values[0]

    def check_stop(self) -> None:
        """If any rank has been asked to stop, all of them raise."""
        if reason := next(filter(None, self.gather(STOP.reason)), None):
            raise Stopped(reason)

    def barrier(self) -> None:
        dist.barrier(group=self.host_group)
