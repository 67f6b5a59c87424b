"""What this rank is doing, and whether it is getting on. Stall detection and progress lines both read it."""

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
"""For a large library, from a file system that hundreds of other ranks are reading."""


@dataclass
class Phase:
    name: str
    grace_minutes: float = 0
    """How much longer than `parallel.stall_minutes` it may rightly go without a beat."""
    detail: Callable[[], str] | None = None
    """How far it has got. Called from another thread."""


class _Heartbeat:
    def __init__(self) -> None:
        self.beats = 0
        self.phases = [Phase("")]

    def beat(self) -> None:
        """After each piece of work, and while waiting for something that has a deadline of its own."""
        self.beats += 1

    def result(self, future: Future[T]) -> T:
        """Of something that has a deadline of its own."""
        while True:
            self.beat()
            if wait([future], timeout=1).done:
                return future.result()

    @contextmanager
    def phase(self, name: str, grace_minutes: float = 0, detail: Callable[[], str] | None = None) -> Iterator[None]:
        """On the main thread. Phases nest."""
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


class ProgressPrinter:
    """Says what it is given, and what the rank is doing whenever it has been silent for `seconds`."""

    def __init__(self, write: Callable[[str], None], seconds: float) -> None:
        self.write, self.seconds, self.spoke, self.closed = write, seconds, time.monotonic(), threading.Event()
        threading.Thread(target=self._fill_silences, daemon=True).start()

    def say(self, text: str) -> None:
        self.spoke = time.monotonic()
        self.write(text)

    def close(self) -> None:
        self.closed.set()

    def _fill_silences(self) -> None:
        while not self.closed.wait(self.spoke + self.seconds - time.monotonic()):
            if time.monotonic() >= self.spoke + self.seconds:
                self.say(f"... {HEARTBEAT.describe()}")


@contextmanager
def progress_printer(here: bool, seconds: float) -> Iterator[Callable[[str], None]]:
    """A plain voice on one rank, and none on the others."""
    if here:
        with closing(ProgressPrinter(partial(print, flush=True), seconds)) as voice:
            yield voice.say
    else:
        yield lambda _: None
