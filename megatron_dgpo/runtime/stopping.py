"""Handles a request to stop, which comes from SIGTERM, SIGUSR1, Ctrl-C or the end of a time budget.

A process that has nothing to save exits at once. Once ranks are running, a request is only noted, and they act on it
together. No request raises an exception in the code that it interrupts, because libraries catch those or print them.
Slurm signals every process of a job, so each of our children must survive these signals, even in its first moments.
"""

import math
import os
import select
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import NoReturn

STORE_KEY = "dgpo/stop"
CTRL_C = "Ctrl-C"
_REASONS: dict[int, str] = {signal.SIGTERM: "SIGTERM", signal.SIGUSR1: "SIGUSR1", signal.SIGINT: CTRL_C}
_POLL_SECONDS = 0.5


class Stopped(Exception):
    """Ends a run that was asked to stop. All ranks raise it at the same point, and its message is the reason."""


class _StopRequest:
    """Holds this process's stop request. Other ranks learn of it within a second, and agree in `World.check_stop`."""

    def __init__(self) -> None:
        self.requested: str | None = None
        self.deadline = math.inf
        """The time budget ends at this time, in seconds since the epoch."""
        self.deferred = False
        """If true, a request does not end this process, because it is a rank, a worker, or the ranks' launcher."""
        self.starting = True
        """While this is true on rank 0, the ranks have nothing to save, so a request ends them wherever they are."""
        self.is_success = False
        """If true, a signal or the time budget gives exit status 0, as it does in training."""
        self.cleanups: list[Callable[[], None]] = []
        """These are called if a request ends this process at once, which skips every `finally`."""
        self.lock = threading.RLock()
        """The thread that ends this process holds the lock until the end."""

    @property
    def reason(self) -> str | None:
        return self.requested or ("the time budget" if time.time() > self.deadline else None)

    def set_budget(self, minutes: float | None, started: float) -> None:
        self.deadline = started + 60 * minutes if minutes else math.inf

    def end_start_up(self) -> None:
        with self.lock:
            self.starting, self.cleanups = False, []

    def outcome(self, reason: str | None) -> tuple[int, str]:
        """Returns the exit status and the message of a command that stops with nothing to save."""
        if reason == CTRL_C:
            return 130, "interrupted"
        if self.is_success:
            return 0, f"stopped by {reason} during start-up; the same command goes on from there"
        return 1, f"stopped by {reason} before the end; run the same command again to finish"

    def clean_up(self) -> None:
        for cleanup in self.cleanups:
            with suppress(Exception):
                cleanup()

    def exit(self) -> NoReturn:
        """Ends this process because it was asked to stop. A signal handler or any thread may call this."""
        with self.lock:
            self.deferred = True  # another signal must not start this again
            status, message = self.outcome(self.reason)
            self.clean_up()
            with suppress(OSError):
                os.write(2 if status else 1, f"{message}\n".encode())
            # After status 0, a launcher would leave the other ranks waiting for this one.
            exit_now(status or int("RANK" in os.environ or os.environ.get("SLURM_STEP_NUM_TASKS", "1") != "1"))


STOP = _StopRequest()


def exit_now(status: int) -> NoReturn:
    """Exits immediately, because a normal exit may wait for collectives that can no longer finish."""
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, RuntimeError):  # Ctrl-C may have ended its reader, or have come in the middle of a write
            stream.flush()
    os._exit(status)


def install_stop_handlers(listen: bool = True) -> None:
    """Makes the stop signals set `STOP`. With `listen`, they work even while the main thread is busy in C code."""
    for number in _REASONS:
        # A shell's background job must go on ignoring Ctrl-C, and a debugger keeps its own handler.
        if number != signal.SIGINT or signal.getsignal(number) is signal.default_int_handler:
            signal.signal(number, _on_signal)
    if listen:
        reader, writer = os.pipe()
        os.set_blocking(writer, False)
        signal.set_wakeup_fd(writer, warn_on_full_buffer=False)
        threading.Thread(target=_listen, args=(reader,), daemon=True).start()
    os.register_at_fork(after_in_child=_reset)  # whoever forks a process expects to be able to terminate it
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _REASONS)


def _on_signal(number: int, _: object = None) -> None:
    if STOP.requested != CTRL_C:  # a launcher may follow Ctrl-C with SIGTERM
        STOP.requested = _REASONS[number]
    if not STOP.deferred:
        STOP.exit()


def _listen(reader: int) -> None:
    """Handles stop signals and the time budget in a thread, as the main one may be busy. A second Ctrl-C exits."""
    interrupted = False
    while True:
        if select.select([reader], [], [], _POLL_SECONDS)[0]:
            time.sleep(_POLL_SECONDS)  # the main thread goes first, and a signal that a wrapper repeats counts once
            for number in _REASONS.keys() & os.read(reader, 512):
                if signal.getsignal(number) is _on_signal:
                    if number == signal.SIGINT:
                        if interrupted:
                            STOP.deferred = False
                        interrupted = True
                    _on_signal(number, None)
        if STOP.reason and not STOP.deferred:
            STOP.exit()


def _reset() -> None:
    signal.set_wakeup_fd(-1)
    for number in _REASONS:
        if signal.getsignal(number) is _on_signal:
            signal.signal(number, signal.SIG_DFL)


@contextmanager
def shielding_children() -> Iterator[None]:
    """Processes that start inside this context block the stop signals until they call `install_stop_handlers`."""
    from multiprocessing import resource_tracker

    before = signal.pthread_sigmask(signal.SIG_BLOCK, _REASONS)
    try:
        resource_tracker.ensure_running()  # multiprocessing would start it in a moment, and that unblocks SIGTERM
        signal.pthread_sigmask(signal.SIG_BLOCK, _REASONS)
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
