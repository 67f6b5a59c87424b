"""A broadcast channel over gloo, shaped like vLLM's NCCL communicator, for machines without CUDA."""

import socket
from datetime import timedelta
from typing import Any

import torch.distributed as dist
from torch import Tensor


class GlooChannel:
    def __init__(
        self, host: str, port: int, rank: int, size: int, seconds: float, listener: socket.socket | None
    ) -> None:
        """Joins the gloo group. Rank 0 passes a bound `listener`, or the store would listen on every interface."""
        timeout = timedelta(seconds=seconds)
        descriptor = listener.detach() if listener else None
        store = dist.TCPStore(host, port, size, rank == 0, timeout, master_listen_fd=descriptor, use_libuv=False)
        gloo: Any = dist.ProcessGroupGloo
        options = gloo._Options()
        options._timeout = timeout
        options._devices = [gloo.create_device(hostname=address_towards(host))]
        self.group = gloo(store, rank, size, options)

    def broadcast(self, tensor: Tensor, src: int, stream: Any = None) -> None:
        self.group.broadcast(tensor, src).wait()

    def destroy(self) -> None:
        """Does nothing. Calls in progress end at their timeout, and the sockets close when this object is freed."""


def address_towards(host: str) -> str:
    """Returns this machine's address on the route to `host`. Connecting a datagram socket sends nothing."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        probe.connect((host, 1))
        return probe.getsockname()[0]
