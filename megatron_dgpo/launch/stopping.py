"""Handles a request to save and exit, which comes from SIGTERM, SIGUSR1 or the end of a time budget.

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
    """Every rank raises this at the same point in the run. Its message is the reason for stopping."""


class _Request:
    """This process's view of a stop request. Others learn of it within a second, and agree in `World.check_stop`."""

    def __init__(self) -> None:
        self.requested: str | None = None
        self.deadline = math.inf
        """The end of the time budget, in seconds since the epoch."""

    @property
    def reason(self) -> str | None:
        return self.requested or ("the time budget" if time.time() > self.deadline else None)


STOP = _Request()


def install_stop_handlers() -> None:
    """Makes the stop signals set `STOP` instead of ending this process."""

    def note(number: int, _: object) -> None:
        STOP.requested = signal.Signals(number).name

    for number in _SIGNALS:
        signal.signal(number, note)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _SIGNALS)
    os.register_at_fork(after_in_child=_reset)  # whoever forks a process expects to be able to terminate it


def _reset() -> None:
    for number in _SIGNALS:
        signal.signal(number, signal.SIG_DFL)


@contextmanager
def shielding_children() -> Iterator[None]:
    """Processes that start inside this context block the stop signals until they call `install_stop_handlers`."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, _SIGNALS)
    try:
        resource_tracker.ensure_running()  # multiprocessing would start it in a moment, and that unblocks SIGTERM
        signal.pthread_sigmask(signal.SIG_BLOCK, _SIGNALS)
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
