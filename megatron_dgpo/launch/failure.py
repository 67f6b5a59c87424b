"""One rank's failure ends every rank, and only the first error is printed.

The ranks agree through the rendezvous store, so this holds under any launcher and while they wait in a collective.
A request to stop travels the same way.
"""

import os
import sys
import threading
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NoReturn

import torch.distributed as dist

from megatron_dgpo.errors import DgpoError
from megatron_dgpo.launch.stopping import STOP, STORE_KEY

_FAILED, _REPORTED = "dgpo/failed", "dgpo/reported"
_POLL_SECONDS = 0.5


@contextmanager
def failing_together(store: dist.Store, rank: int, size: int) -> Iterator[threading.Event]:
    """Yields an event to set once the ranks may part: the store's host is then free to go."""
    done = threading.Event()
    connection = store.clone()  # type: ignore[attr-defined]
    watcher = threading.Thread(target=_watch, args=(connection, rank, done), daemon=True)
    watcher.start()
    try:
        yield done
    except BaseException as error:
        done.set()
        _report(store, rank, size, error)
    watcher.join()


def _watch(store: dist.Store, rank: int, done: threading.Event) -> None:
    try:
        while not done.wait(_POLL_SECONDS):
            if store.check([_REPORTED]):
                leave(1)
            if STOP.heard:
                store.compare_set(STORE_KEY, "", STOP.heard)
            elif store.check([STORE_KEY]):
                STOP.heard = store.get(STORE_KEY).decode()
    except dist.DistError:
        if not done.is_set():
            print(f"error: rank {rank} lost the rendezvous store: the process that hosts it has died", file=sys.stderr)
            leave(1)


def _report(store: dist.Store, rank: int, size: int, error: BaseException) -> NoReturn:
    first = True
    with suppress(dist.DistError):
        first = store.add(_FAILED, 1) == 1
        if not first:  # leaving now would make the launcher kill the first rank before it has spoken
            store.wait([_REPORTED])
    if first:
        if isinstance(error, DgpoError):
            message = f"error: {error}"
        elif isinstance(error, KeyboardInterrupt):
            message = "interrupted"
        else:
            # If a peer was killed, this error is only its echo: give the launcher time to name the cause.
            time.sleep(_POLL_SECONDS)
            message = f"{''.join(traceback.format_exception(error))}error: rank {rank} failed: {error}"
        print(message, file=sys.stderr, flush=True)
        with suppress(dist.DistError):
            store.set(_REPORTED, "1")
    if rank == 0 and size > 1:  # it may host the store, which the others have yet to read
        time.sleep(2 * _POLL_SECONDS)
    leave(1)


def leave(status: int) -> NoReturn:
    """A normal exit may wait for collectives that can no longer finish."""
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(status)
