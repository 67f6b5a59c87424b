"""Starts the ranks of a job on this machine."""

import multiprocessing
import multiprocessing.connection
import signal
import socket
from collections.abc import Sequence
from importlib import import_module
from multiprocessing.process import BaseProcess
from typing import Any

import torch
import torch.distributed as dist

from megatron_dgpo.errors import DgpoError
from megatron_dgpo.runtime.children import die_with_parent
from megatron_dgpo.runtime.limits import check_open_files
from megatron_dgpo.runtime.placement import Placement
from megatron_dgpo.runtime.preload import SETUP, prepare_ranks
from megatron_dgpo.runtime.rank import Work, run_rank
from megatron_dgpo.runtime.stalls import Timeouts
from megatron_dgpo.runtime.stopping import STOP, STORE_KEY, shielding_children

_LOOPBACK = "127.0.0.1"
_STARTED = "dgpo/started"


def run_local(work: Work, ranks: int, timeouts: Timeouts | None = None, preload: Sequence[str] = ()) -> int:
    """Runs `work`, which must be picklable, on `ranks` new processes. Returns the job's exit status."""
    check_open_files(ranks, torch.cuda.is_available())
    prepare_ranks(preload)
    context = multiprocessing.get_context("spawn" if torch.cuda.is_available() else "forkserver")
    listener = socket.create_server((_LOOPBACK, 0))  # by default the store would listen on every address
    port = listener.getsockname()[1]
    store = dist.TCPStore(_LOOPBACK, port, is_master=True, master_listen_fd=listener.detach())
    arguments = [
        (work, Placement(n, ranks, n, ranks), port, timeouts or Timeouts(), STOP.is_success) for n in range(ranks)
    ]
    processes = [context.Process(target=_rank_main, args=args) for args in arguments]  # type: ignore[attr-defined]
    try:
        with shielding_children():
            for process in processes:
                process.start()
        STOP.deferred = True
        return _wait(processes, store)
    finally:
        alive = [process for process in processes if process.is_alive()]
        for process in alive:
            process.kill()
        for process in alive:
            process.join()


def _wait(processes: Sequence[BaseProcess], store: dist.Store) -> int:
    running: dict[Any, int] = {process.sentinel: rank for rank, process in enumerate(processes)}
    while running:
        if STOP.reason and not store.check([_STARTED]):  # the ranks are still importing
            STOP.exit()
        if STOP.requested:
            store.compare_set(STORE_KEY, "", STOP.requested)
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


def _rank_main(work: Work, place: Placement, port: int, timeouts: Timeouts, stop_is_success: bool) -> None:
    import_module(SETUP)
    STOP.is_success = stop_is_success
    die_with_parent()
    store = dist.TCPStore(_LOOPBACK, port)
    store.set(_STARTED, "1")
    run_rank(place, store, lambda: (work, timeouts))
