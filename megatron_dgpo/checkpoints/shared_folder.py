"""Checks that every node sees the same folder."""

import secrets
import socket
import time
from collections.abc import Callable
from pathlib import Path

from megatron_dgpo.checkpoints.lock import check_unlocked
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.runtime.heartbeat import HEARTBEAT
from megatron_dgpo.runtime.world import World
from megatron_dgpo.runtime.writing import writing

_TIMEOUT_SECONDS = 70  # NFS may cache a folder's listing for a minute.


def nodes_that_cannot_see(folder: Path, world: World) -> list[str]:
    """Returns the nodes that cannot see a file which rank 0 creates in `folder`. Every rank must call it."""
    token = folder / world.broadcast(f".seen-{secrets.token_hex(8)}")
    if world.rank == 0:
        with writing(folder):
            token.touch()
    world.barrier()
    deadline = time.monotonic() + _TIMEOUT_SECONDS
    while not token.exists() and folder.exists() and time.monotonic() < deadline:
        HEARTBEAT.beat()
        time.sleep(1)
    blind = world.gather(None if token.exists() else socket.gethostname())
    if world.rank == 0:
        token.unlink()
    return sorted(set(filter(None, blind)))


def check_shared(folder: Path, world: World, log: Callable[[str], None]) -> None:
    """Refuses a folder that is local to a node. Every rank must call it, while rank 0 holds the lock."""
    if blind := nodes_that_cannot_see(folder, world):
        raise DgpoError(f"output_dir {folder} is not shared with {', '.join(blind)}; in a container, mount it")
    try:
        check_unlocked(folder)
        honoured = False
    except DgpoError:
        honoured = True
    if not all(world.gather(honoured)):
        log(f"warning: locks in {folder} do not hold across nodes, so nothing keeps a second job out of it")
