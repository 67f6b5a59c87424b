"""Tracks this rank's current phase and its progress. Stall detection and the progress lines both read them."""

import math
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

T = TypeVar("T")
IMPORTING_MINUTES = 30
"""Importing a large library may take this long when hundreds of other ranks read the same file system."""


@dataclass
class Phase:
    name: str
    grace_minutes: float = 0
    """The phase may go without a heartbeat for this much longer than `parallel.stall_minutes`."""
    detail: Callable[[], str] | None = None
    """Returns a description of the phase's progress. Another thread calls it."""


class _Heartbeat:
    def __init__(self) -> None:
        self.beats = 0
        self.phases = [Phase("")]

    def beat(self) -> None:
        """Records a heartbeat. Call it after each piece of work, and during a wait that has its own timeout."""
        self.beats += 1

    def result(self, future: Future[T], seconds: float = math.inf) -> T:
        """Waits for `future` and records heartbeats. Give `seconds` unless the future has a timeout of its own."""
        deadline = time.monotonic() + seconds
        while True:
            self.beat()
            if wait([future], timeout=min(1, deadline - time.monotonic())).done:
                return future.result()
            if time.monotonic() >= deadline:
                raise TimeoutError(f"no answer came within {seconds:g} s")

    @contextmanager
    def phase(self, name: str, grace_minutes: float = 0, detail: Callable[[], str] | None = None) -> Iterator[None]:
        """Names the phase that the main thread is in. Phases may be nested."""
        self.phases = [*self.phases, Phase(name, grace_minutes, detail)]
        self.beat()
        try:
            yield
        finally:
            self.phases = self.phases[:-1]
            self.beat()

    @property
    def name(self) -> str:
        return ", ".join(phase.name for phase in self.phases[1:]) or "between phases"

    @property
    def grace_minutes(self) -> float:
        return max(phase.grace_minutes for phase in self.phases)

    def describe(self) -> str:
        detail = self.phases[-1].detail
        return f"{self.name}: {detail()}" if detail else self.name


HEARTBEAT = _Heartbeat()


def call_within(seconds: float, function: Callable[[], T]) -> T:
    """Calls `function` in a daemon thread. After `seconds`, this raises TimeoutError and leaves the thread running."""
    future: Future[T] = Future()

    def run() -> None:
        try:
            future.set_result(function())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return HEARTBEAT.result(future, seconds)


class ProgressPrinter:
    """Prints messages, and prints the rank's current phase whenever nothing has been printed for `seconds`."""

    def __init__(self, write: Callable[[str], None], seconds: float) -> None:
        self.write, self.seconds = write, seconds
        self.printed_at = time.monotonic()
        self.closed = threading.Event()
        threading.Thread(target=self._print_phase_when_idle, daemon=True).start()

    def log(self, text: str) -> None:
        self.printed_at = time.monotonic()
        self.write(text)

    def close(self) -> None:
        self.closed.set()

    def _print_phase_when_idle(self) -> None:
        while not self.closed.wait(self.printed_at + self.seconds - time.monotonic()):
            if time.monotonic() >= self.printed_at + self.seconds:
                self.log(f"... {HEARTBEAT.describe()}")


@contextmanager
def progress_printer(here: bool, seconds: float) -> Iterator[Callable[[str], None]]:
    """Yields a `ProgressPrinter`'s print function if `here` is true, and otherwise a function that does nothing."""
    if here:
        with closing(ProgressPrinter(partial(print, flush=True), seconds)) as printer:
            yield printer.log
    else:
        yield lambda _: None
