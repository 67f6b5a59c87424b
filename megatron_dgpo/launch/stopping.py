"""A request to save and exit: SIGTERM, SIGUSR1 or the end of a time budget.

Slurm signals every process of a job, so each of ours must survive these, even in its first moments.
"""

import math
import os
import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager
from multiprocessing import resource_tracker

STORE_KEY = "dgpo/stop"
_SIGNALS = (signal.SIGTERM, signal.SIGUSR1)


class Stopped(Exception):
    """Raised on every rank at the same point, with the reason."""


class _Request:
    """What this process knows. The other ranks learn it within a second; `World.check_stop` makes them agree."""

    def __init__(self) -> None:
        self.heard: str | None = None
        self.deadline = math.inf
        """In seconds since the epoch."""

    @property
    def reason(self) -> str | None:
        return self.heard or ("the time budget" if time.time() > self.deadline else None)


STOP = _Request()


def listen() -> None:
    """From now on the signals are noted, and no longer end this process."""

    def note(number: int, _: object) -> None:
        STOP.heard = signal.Signals(number).name

    for number in _SIGNALS:
        signal.signal(number, note)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _SIGNALS)
    os.register_at_fork(after_in_child=_forget)  # whoever forks a process expects to be able to terminate it


def _forget() -> None:
    for number in _SIGNALS:
        signal.signal(number, signal.SIG_DFL)


@contextmanager
def shielding_children() -> Iterator[None]:
    """A process that starts inside holds the signals back until it calls `listen`, if it ever does."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, _SIGNALS)
    try:
        resource_tracker.ensure_running()  # multiprocessing would start it in a moment, and that unblocks SIGTERM
        signal.pthread_sigmask(signal.SIG_BLOCK, _SIGNALS)
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
