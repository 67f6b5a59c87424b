"""Start the ranks of a job on this machine."""

import multiprocessing
import multiprocessing.connection
import signal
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
from megatron_dgpo.launch.preload import SETUP, prepare_ranks
from megatron_dgpo.launch.rank import Work, run_rank
from megatron_dgpo.launch.stopping import STOP, STORE_KEY, shielding_children


def run_local(work: Work, ranks: int, timeout_minutes: int = 30, preload: Sequence[str] = ()) -> int:
    """Run `work`, which must be picklable, on `ranks` new processes. Returns the job's exit status."""
    prepare_ranks(preload)
    context = multiprocessing.get_context("spawn" if torch.cuda.is_available() else "forkserver")
    with tempfile.TemporaryDirectory(prefix="dgpo-") as folder:
        arguments = [(work, Placement(n, ranks, n, ranks), Path(folder), timeout_minutes) for n in range(ranks)]
        processes = [context.Process(target=_rank_main, args=args) for args in arguments]  # type: ignore[attr-defined]
        try:
            with shielding_children():
                for process in processes:
                    process.start()
            return _wait(processes, _store(Path(folder)))
        finally:
            for process in filter(lambda process: process.is_alive(), processes):
                process.kill()
                process.join()


def _store(folder: Path) -> dist.Store:
    return dist.FileStore(str(folder / "store"))


def _wait(processes: Sequence[BaseProcess], store: dist.Store) -> int:
    running: dict[Any, int] = {process.sentinel: rank for rank, process in enumerate(processes)}
    while running:
        if STOP.heard:
            store.compare_set(STORE_KEY, "", STOP.heard)
        for sentinel in multiprocessing.connection.wait(list(running), timeout=0.5):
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
    import_module(SETUP)
    die_with_parent()
    run_rank(place, _store(folder), lambda: (work, timeout_minutes))
