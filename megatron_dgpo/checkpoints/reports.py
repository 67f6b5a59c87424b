"""Each rank's report of its write goes to rank 0 through the rendezvous store, since training is using the groups.

No call here blocks in the store, so a thread may share the main thread's connection. A clone would cost the store's
host one more descriptor for each rank.
"""

import time

from megatron_dgpo.errors import DgpoError
from megatron_dgpo.launch.world import World

PART_BYTES = 2**22  # the store refuses a value above 8 MB
_POLL_SECONDS = 0.02


def send_report(world: World, topic: str, report: bytes) -> None:
    key, starts = _key(topic, world.rank), range(0, len(report), PART_BYTES)
    for number, start in enumerate(starts):
        world.store.set(f"{key}/{number}", report[start : start + PART_BYTES])  # type: ignore[arg-type]
    world.store.set(key, str(len(starts)))


def collect_reports(world: World, topic: str) -> list[bytes]:
    """On rank 0. Every rank's report, in order. None of them stays in the store."""
    reports, patience = [], world.store.timeout.total_seconds()  # type: ignore[attr-defined]
    for rank in range(world.size):
        key, deadline = _key(topic, rank), time.monotonic() + patience
        while not world.store.check([key]):
            if time.monotonic() > deadline:
                raise DgpoError(f"rank {rank} has not finished writing after {patience / 60:g} minutes")
            time.sleep(_POLL_SECONDS)
        reports.append(b"".join(_take(world, f"{key}/{number}") for number in range(int(_take(world, key)))))
    return reports


def _key(topic: str, rank: int) -> str:
    return f"dgpo/written/{topic}/{rank}"


def _take(world: World, key: str) -> bytes:
    value = world.store.get(key)
    world.store.delete_key(key)
    return value
