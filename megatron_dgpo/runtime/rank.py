"""Runs one rank: it picks a device, joins the other ranks, does the work and exits."""

import faulthandler
import os
from collections.abc import Callable
from contextlib import suppress
from datetime import timedelta

import torch
import torch.distributed as dist

from megatron_dgpo.errors import DgpoError
from megatron_dgpo.runtime.devices import refuse_unusable_gpus, take_device
from megatron_dgpo.runtime.failure import failing_together, pass_on_warnings
from megatron_dgpo.runtime.heartbeat import HEARTBEAT
from megatron_dgpo.runtime.hub import HUB
from megatron_dgpo.runtime.limits import check_locked_memory, check_open_files
from megatron_dgpo.runtime.placement import Placement
from megatron_dgpo.runtime.stalls import StallWatch, Timeouts
from megatron_dgpo.runtime.stopping import CTRL_C, STOP, Stopped, exit_now
from megatron_dgpo.runtime.world import World

Work = Callable[[World], None]
Prepare = Callable[[], tuple[Work, Timeouts]]
_CHECKING_MINUTES = 60
"""Imports and reads on a slow file system get this much extra time before the job counts as stalled."""


def run_launched(place: Placement, prepare: Prepare, early_timeouts: Callable[[], Timeouts] = Timeouts) -> None:
    """Runs this process as one of the ranks that torchrun or srun started."""
    if not {"MASTER_ADDR", "MASTER_PORT"} <= os.environ.keys():
        raise DgpoError("RANK and WORLD_SIZE are set, but MASTER_ADDR or MASTER_PORT is not")
    if place.rank == 0:  # it may host the store, which needs a connection for every rank
        check_open_files(place.size, torch.cuda.is_available())
    # Each call of `megatron_dgpo.train` needs a store of its own, since the last one's host may not have exited yet.
    if (call := int(os.environ.get("DGPO_CALL", 0))) and os.environ.get("TORCHELASTIC_USE_AGENT_STORE") != "True":
        os.environ["MASTER_PORT"] = str(int(os.environ["MASTER_PORT"]) + call)
    store, _, _ = next(dist.rendezvous("env://", place.rank, place.size))
    # torchrun's store survives a restart, and would still hold the previous attempt's failure.
    store = dist.PrefixStore(f"attempt{os.environ.get('TORCHELASTIC_RESTART_COUNT', 0)}-call{call}", store)
    run_rank(place, store, prepare, early_timeouts)


def run_rank(
    place: Placement, store: dist.Store, prepare: Prepare, early_timeouts: Callable[[], Timeouts] = Timeouts
) -> None:
    """Runs one rank: it calls `prepare`, joins the other ranks, runs the prepared work and exits the process.

    An error in `prepare` is printed once for the whole job. `early_timeouts` apply until `prepare` returns.
    """
    faulthandler.enable(file=2)  # a crash inside a kernel or a library then names the call
    stalls = StallWatch(place.rank, place.size)
    with failing_together(store, stalls) as finished:
        with HEARTBEAT.phase("checking the inputs", _CHECKING_MINUTES), HUB.shared(store, place):
            # Reading and tokenizing data run on the CPU, so a busy main thread counts as progress.
            stalls.timeouts, stalls.on_cpu = early_timeouts(), True
            _check_machine(place)
            work, stalls.timeouts = prepare()
        with HEARTBEAT.phase("joining the other ranks"):
            world = _join(place, store, timedelta(minutes=stalls.timeouts.timeout_minutes))
        stalls.on_cpu = world.device.type == "cpu"
        work(world)
        pass_on_warnings(store)
        if CTRL_C in world.gather(STOP.requested):  # a shell's loop over several runs must end too
            raise Stopped(CTRL_C)
        finished.set()
        with suppress(RuntimeError):  # a peer that has finished may already have exited
            world.barrier()
        exit_now(0)  # tearing down NCCL and vLLM could only hang or crash a job that has succeeded


def _check_machine(place: Placement) -> None:
    refuse_unusable_gpus()
    check_open_files(place.size, torch.cuda.is_available())
    if torch.cuda.is_available() and place.size > place.local_size:
        check_locked_memory()


def _join(place: Placement, store: dist.Store, timeout: timedelta) -> World:
    device = take_device(place)
    os.environ.update(RANK=str(place.rank), WORLD_SIZE=str(place.size), LOCAL_RANK=str(device.index or 0))
    store.set_timeout(timeout)  # NCCL also waits on the store at each process group's first collective
    options = {"store": store, "rank": place.rank, "world_size": place.size, "timeout": timeout}
    try:
        if device.type == "cuda":
            dist.init_process_group("nccl", **options)  # type: ignore[arg-type]
            host_group = dist.new_group(backend="gloo", timeout=timeout)
        else:
            dist.init_process_group("gloo", **options)  # type: ignore[arg-type]
            host_group = dist.group.WORLD
    except RuntimeError as error:
        raise DgpoError(
            f"the ranks cannot reach each other; set GLOO_SOCKET_IFNAME to their network: {error}"
        ) from None
    return World(place.rank, place.size, device, host_group, store)
