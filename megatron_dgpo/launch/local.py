"""Start the ranks of a job on this machine."""

import multiprocessing
import multiprocessing.connection
import os
import signal
import sys
import tempfile
from collections.abc import Sequence
from importlib import import_module
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist

from megatron_dgpo.errors import DgpoError
from megatron_dgpo.launch.children import die_with_parent
from megatron_dgpo.launch.placement import Placement
from megatron_dgpo.launch.rank import Work, run_rank

_SETUP = "megatron_dgpo.launch.quiet"


def run_local(work: Work, ranks: int, timeout_minutes: int = 30, preload: Sequence[str] = ()) -> int:
    """Run `work`, which must be picklable, on `ranks` new processes. Returns the job's exit status."""
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    os.environ.setdefault("VLLM_HOST_IP", "127.0.0.1")
    # Forking from one process that has done the imports saves each rank some ten seconds; CUDA does not survive it.
    context = multiprocessing.get_context("spawn" if torch.cuda.is_available() else "forkserver")
    context.set_forkserver_preload([_SETUP, *preload])
    with tempfile.TemporaryDirectory(prefix="dgpo-") as folder:
        arguments = [(work, Placement(n, ranks, n, ranks), Path(folder), timeout_minutes) for n in range(ranks)]
        processes = [context.Process(target=_rank_main, args=args) for args in arguments]  # type: ignore[attr-defined]
        try:
            for process in processes:
                process.start()
            return _wait(processes)
        finally:
            for process in filter(lambda process: process.is_alive(), processes):
                process.kill()
                process.join()


def _wait(processes: Sequence[BaseProcess]) -> int:
    running: dict[Any, int] = {process.sentinel: rank for rank, process in enumerate(processes)}
    while running:
        for sentinel in multiprocessing.connection.wait(list(running)):
            rank = running.pop(sentinel)
            processes[rank].join()
            status = processes[rank].exitcode or 0
            if status < 0:
                hint = "; the usual cause is running out of memory" if status == -signal.SIGKILL else ""
                raise DgpoError(f"rank {rank} was killed by {signal.Signals(-status).name}{hint}")
            if status:
                return status  # the rank that failed first has printed why
    return 0


def _rank_main(work: Work, place: Placement, folder: Path, timeout_minutes: int) -> None:
    import_module(_SETUP)
    die_with_parent()
    run_rank(place, dist.FileStore(str(folder / "store")), lambda: (work, timeout_minutes))
