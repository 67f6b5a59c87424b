"""The life of one rank: pick a device, join the others, do the work, part."""

import faulthandler
import os
from collections.abc import Callable
from contextlib import suppress
from datetime import timedelta

import torch
import torch.distributed as dist

from megatron_dgpo.errors import DgpoError
from megatron_dgpo.launch.failure import failing_together, leave
from megatron_dgpo.launch.placement import Placement
from megatron_dgpo.launch.world import World

Work = Callable[[World], None]


def run_launched(place: Placement, prepare: Callable[[], tuple[Work, int]]) -> None:
    """Be one of the ranks that torchrun or srun started."""
    if not {"MASTER_ADDR", "MASTER_PORT"} <= os.environ.keys():
        raise DgpoError("RANK and WORLD_SIZE are set, but MASTER_ADDR or MASTER_PORT is not")
    store, _, _ = next(dist.rendezvous("env://", place.rank, place.size))
    # torchrun's store outlives a restart, and with it the last attempt's failure.
    run_rank(place, dist.PrefixStore(f"attempt{os.environ.get('TORCHELASTIC_RESTART_COUNT', 0)}", store), prepare)


def run_rank(place: Placement, store: dist.Store, prepare: Callable[[], tuple[Work, int]]) -> None:
    """`prepare` gives the work and the collectives' timeout in minutes. It runs here so that its error prints once."""
    faulthandler.enable(file=2)  # a crash inside a kernel or a library then names the call
    with failing_together(store, place.rank, place.size) as parting:
        work, minutes = prepare()
        device, timeout = _take_device(place), timedelta(minutes=minutes)
        os.environ.update(RANK=str(place.rank), WORLD_SIZE=str(place.size), LOCAL_RANK=str(device.index or 0))
        store.set_timeout(timeout)  # NCCL waits on the store at each group's first call, not only now
        backend = "nccl" if device.type == "cuda" else "gloo"
        dist.init_process_group(backend, store=store, rank=place.rank, world_size=place.size, timeout=timeout)
        try:
            world = World(place.rank, place.size, device, dist.new_group(backend="gloo", timeout=timeout), store)
        except RuntimeError as error:
            raise DgpoError(
                f"the ranks cannot reach each other; set GLOO_SOCKET_IFNAME to their network: {error}"
            ) from None
        work(world)
        world.barrier()
        parting.set()
        with suppress(RuntimeError):  # a peer that is through may already have gone
            world.barrier()
        leave(0)  # tearing down NCCL and vLLM could only hang or crash a job that has succeeded


def _take_device(place: Placement) -> torch.device:
    if not torch.cuda.is_available():
        if "OMP_NUM_THREADS" not in os.environ:  # more threads than cores is many times slower
            torch.set_num_threads(max(1, torch.get_num_threads() // place.local_size))
        with suppress(AttributeError, OSError):  # gloo's threads spin on a lock if they may preempt its holder
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
        return torch.device("cpu")
    count = torch.cuda.device_count()
    # srun may show each task only its own GPU.
    if place.local_rank >= count and (count > 1 or "SLURM_LOCALID" not in os.environ):
        raise DgpoError(f"this node has {count} GPUs, but the launcher started {place.local_size} ranks on it")
    device = torch.device("cuda", place.local_rank % count)
    torch.cuda.set_device(device)
    torch.backends.cuda.enable_cudnn_sdp(False)  # it plans anew for every sequence length; flash attention does not
    return device
