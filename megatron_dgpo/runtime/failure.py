"""One rank's failure ends every rank, and only the first error is printed.

The ranks agree through the rendezvous store, so this holds under any launcher and while they wait in a collective.
The store also carries requests to stop, heartbeats and the libraries' warnings.
"""

import sys
import threading
import time
import traceback
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NoReturn

import torch.distributed as dist

from megatron_dgpo.errors import DgpoError
from megatron_dgpo.runtime.console_log import CONSOLE_LOG, save_error_for_caller
from megatron_dgpo.runtime.library_warnings import kind_of, take_warnings
from megatron_dgpo.runtime.stalls import StallWatch
from megatron_dgpo.runtime.stopping import CTRL_C, STOP, STORE_KEY, Stopped, exit_now

_FAILED, _REPORTED = "dgpo/failed", "dgpo/reported"  # the second key holds the exit status


@contextmanager
def failing_together(store: dist.Store, stalls: StallWatch) -> Iterator[threading.Event]:
    """Ends all ranks if any rank fails or stalls in the block. Set the yielded event once the work is done.

    After that, losing the store is no longer an error.
    """
    done = threading.Event()
    stalled: list[DgpoError] = []
    STOP.deferred = True
    connection = store.clone()  # type: ignore[attr-defined]
    watcher = threading.Thread(target=_watch, args=(connection, stalls, done, stalled), daemon=True)
    watcher.start()
    threading.Thread(target=_detect_stall, args=(stalls, done, stalled), daemon=True).start()
    try:
        yield done
    except BaseException as error:
        done.set()
        _report(store, stalls.rank, stalls.size, error)
    watcher.join()


def _watch(store: dist.Store, stalls: StallWatch, done: threading.Event, stalled: list[DgpoError]) -> None:
    announced = False
    try:
        while not done.wait(_poll_seconds(stalls.size)):
            if store.check([_REPORTED]):
                exit_now(int(store.get(_REPORTED)))
            if stalled:
                _report(store, stalls.rank, stalls.size, stalled[0])
            if STOP.requested:
                store.compare_set(STORE_KEY, "", STOP.requested)
            elif store.check([STORE_KEY]):
                STOP.requested = store.get(STORE_KEY).decode()
            if stalls.rank == 0 and (reason := STOP.reason) and not announced:
                announced = True
                _act_on_request(store, stalls.size, reason)
            stalls.exchange(store)
            pass_on_warnings(store)
    except dist.DistError:
        if not done.is_set():
            message = f"error: rank {stalls.rank} lost the rendezvous store: the process that hosts it has died"
            print(message, file=sys.stderr)
            exit_now(1)


def _act_on_request(store: dist.Store, size: int, reason: str) -> None:
    """Handles a stop request on rank 0. During start-up it ends all ranks; later they stop in `World.check_stop`."""
    with STOP.lock:
        if STOP.starting:
            STOP.clean_up()  # a launcher may kill this rank as soon as another has exited
            _report(store, 0, size, Stopped(reason))
    if reason == CTRL_C:
        with suppress(OSError):
            print("stopping; press Ctrl-C again to quit at once, without saving", flush=True)


def _detect_stall(stalls: StallWatch, done: threading.Event, stalled: list[DgpoError]) -> None:
    if verdict := stalls.wait_for_verdict(done):
        stalled.append(DgpoError(verdict))
        time.sleep(4 * _poll_seconds(stalls.size) + 2)  # the watcher exits first, unless it is blocked in the store
        print(f"error: {verdict}", file=sys.stderr)
        exit_now(1)


def _poll_seconds(size: int) -> float:
    """Returns a polling interval that keeps the load on the store constant as the number of ranks grows."""
    return max(0.5, size / 128)


def pass_on_warnings(store: dist.Store) -> None:
    """Prints the pending library warnings that no other rank has printed yet."""
    for text in take_warnings():
        if store.add(f"dgpo/warned/{zlib.crc32(kind_of(text).encode())}", 1) == 1:
            print(text, file=sys.stderr, flush=True)
            CONSOLE_LOG.write(text)


def _report(store: dist.Store, rank: int, size: int, error: BaseException) -> NoReturn:
    first = True
    status, message = STOP.outcome(str(error)) if isinstance(error, Stopped) else (1, "")
    with suppress(dist.DistError):
        pass_on_warnings(store)  # they may explain the error
        first = store.add(_FAILED, 1) == 1
        if not first:  # exiting now would make the launcher kill the first rank before it prints its error
            status = int(store.get(_REPORTED))
    if first:
        if isinstance(error, DgpoError):
            message = f"error: {error}"
        elif not message:
            # A killed peer may have caused this error, so give the launcher time to name the real cause.
            time.sleep(0.5)
            message = f"{''.join(traceback.format_exception(error))}error: rank {rank} failed: {error}"
        CONSOLE_LOG.write(message)
        if not isinstance(error, Stopped):
            save_error_for_caller(error)
        with suppress(OSError):
            print(message, file=sys.stderr if status else sys.stdout, flush=True)
        with suppress(dist.DistError):
            store.set(_REPORTED, str(status))
    if rank == 0 and size > 1:  # it may host the store, which the others have yet to read
        time.sleep(2 * _poll_seconds(size))
    if STOP.reason:  # the main thread has gone on in the meantime
        STOP.clean_up()
    exit_now(status)
