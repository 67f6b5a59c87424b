"""Holds this rank's place in the job, and exchanges small Python objects between ranks."""

from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from megatron_dgpo.runtime.stopping import STOP, Stopped

T = TypeVar("T")
_CPU = torch.device("cpu")


@dataclass(frozen=True)
class World:
    rank: int
    size: int
    device: torch.device
    host_group: dist.ProcessGroup
    """This is a gloo process group of all ranks, so that exchanging objects needs no GPU memory."""
    store: dist.Store
    """This is the rendezvous store. A thread that waits on it needs a `clone()` of its own."""

    def collect(self, value: T) -> list[T]:
        """Returns every rank's value in rank order on rank 0, and an empty list on the other ranks.

        Values travel up a binomial tree without padding. A ring all-gather would send O(ranks^2) messages.
        """
        values, stride = [value], 1
        while stride < self.size:
            if self.rank % (2 * stride):
                dist.send_object_list([values], self.rank - stride, self.host_group, _CPU)
                return []
            if self.rank + stride < self.size:
                theirs: list[Any] = [None]
                dist.recv_object_list(theirs, self.rank + stride, self.host_group, _CPU)
                values += theirs[0]
            stride *= 2
        return values

    def gather(self, value: T) -> list[T]:
        """Returns every rank's value, in rank order, on every rank."""
        return self.broadcast(self.collect(value))

    def merge(self, part: dict[int, T]) -> dict[int, T]:
        """Returns the union of every rank's dictionary."""
        return {key: value for share in self.gather(part) for key, value in share.items()}

    def broadcast(self, value: T | None) -> T:
        """Returns rank 0's value on every rank."""
        values: list[Any] = [value]
        if self.size > 1:
            dist.broadcast_object_list(values, src=0, group=self.host_group)
        return values[0]

    def check_stop(self) -> None:
        """Raises `Stopped` on every rank if any rank has been asked to stop."""
        if reason := self.broadcast(next(filter(None, self.collect(STOP.reason)), None)):
            raise Stopped(reason)

    def end_start_up(self) -> None:
        """Waits for all ranks and ends start-up. A stop request then takes effect only in `check_stop`, not at once."""
        self.barrier()
        STOP.end_start_up()

    def barrier(self) -> None:
        self.broadcast(bool(self.collect(None)))
