"""Finds slow GPUs and links. A single one slows every step of a job, and passes all the other checks."""

import socket
import statistics
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
import torch.distributed as dist

from megatron_dgpo.runtime.world import World

_SLOW = 0.6  # of the median


class Speeds(NamedTuple):
    """Holds one rank's speeds, in operations or bytes per second."""

    node: str
    products: float
    inside: float | None
    """This is the faster of its two links in the node, so that a slow rank's neighbours are not blamed."""
    between: float | None


_KINDS = {
    "products": ("matrix products", 1e12, "TFLOPS"),
    "inside": ("links within a node", 1e9, "GB/s"),
    "between": ("links between nodes", 1e9, "GB/s"),
}


def measure_speeds(world: World) -> list[Speeds]:
    """Returns the speeds of all ranks. Every rank must call it."""
    host = socket.gethostname()
    hosts = world.gather(host)
    nodes: dict[str, list[int]] = {}
    for rank, name in enumerate(hosts):
        nodes.setdefault(name, []).append(rank)
    place = nodes[host].index(world.rank)
    across = [ranks[place] for ranks in nodes.values() if place < len(ranks)]
    return world.gather(Speeds(host, _products(world), _link(nodes[host], world), _link(across, world)))


def describe_speeds(speeds: Sequence[Speeds]) -> tuple[str, list[str]]:
    """Returns a report of the medians, and a warning for each node whose matmuls or links are far below them."""
    medians, warnings = [], {}
    for field, (kind, scale, unit) in _KINDS.items():
        values = {rank: value / scale for rank, one in enumerate(speeds) if (value := getattr(one, field))}
        if not values:
            continue
        median = statistics.median_high(values.values())
        medians.append(f"{kind} {median:.3g} {unit}")
        for rank in sorted(values, key=values.__getitem__, reverse=True):
            if values[rank] < _SLOW * median:
                node = speeds[rank].node
                warnings[node, kind] = (
                    f"node {node} is slow: rank {rank} gets {values[rank]:.3g} {unit} from its {kind}, against a "
                    f"median of {median:.3g}. Every step will wait for it; leave it out with sbatch --exclude={node}"
                )
    return ", ".join(medians), list(warnings.values())


def _products(world: World) -> float:
    size, dtype = (8192, torch.bfloat16) if world.device.type == "cuda" else (256, torch.float32)
    matrix = torch.randn(size, size, dtype=dtype, device=world.device)
    return 2 * size**3 / fastest_seconds(lambda: (matrix @ matrix)[0, 0].item(), repeats=20)


def _link(ring: list[int], world: World) -> float | None:
    """Measures this rank's bandwidth to each of its neighbours in `ring`, and returns the higher one in bytes/s."""
    sent = torch.zeros(2**24 if world.device.type == "cuda" else 2**16, device=world.device)
    received, me, speeds = torch.empty_like(sent), ring.index(world.rank), []

    def exchange(peer: int) -> None:
        for request in dist.batch_isend_irecv(
            [dist.P2POp(dist.isend, sent, peer), dist.P2POp(dist.irecv, received, peer)]
        ):
            request.wait()
        received[0].item()

    ends = {0: len(ring) - 1, len(ring) - 1: 0}
    direction = 1 if me % 2 == 0 else -1  # the first round pairs 0 with 1, and the second 1 with 2
    for other in (me + direction, me - direction, ends.get(me, me)):
        world.barrier()
        if other != me and 0 <= other < len(ring):
            speeds.append(sent.nbytes / fastest_seconds(partial(exchange, ring[other]), repeats=5))
    return max(speeds, default=None)


def fastest_seconds(work: Callable[[], object], repeats: int) -> float:
    """Returns the shortest time of several calls, since the first call also connects or compiles."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - start)
    return min(seconds)
