"""The pool of worker processes that reward functions, math-verify and tools all run in."""

import os
import queue
import sys
import threading
import time
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from megatron_dgpo.errors import DgpoError
from megatron_dgpo.workers.worker import Worker, WorkerFailed

_GROW_AFTER_SECONDS = 1.0


class WorkerPool:
    """Lends up to `size` workers to any threads. It starts them on demand, so a light load starts few.

    A call that finds no idle worker starts one. If the pool is `gradual`, which suits calls much shorter than a
    worker's imports, the call queues instead, and the pool doubles once calls have queued for a second in total.
    """

    def __init__(
        self, factory: str, arguments: tuple[Any, ...], megabytes: int, size: int = sys.maxsize, gradual: bool = False
    ) -> None:
        self.setup, self.size, self.gradual, self.closed = (factory, arguments, megabytes), size, gradual, False
        self._reset()
        _pools.add(self)

    def call(self, arguments: tuple[Any, ...], seconds: float) -> Any:
        with self.borrow() as worker:
            return worker.call(arguments, seconds)

    @contextmanager
    def borrow(self) -> Iterator[Worker]:
        worker = self._wait_or_grow() if self.gradual else self._take_or_add()
        try:
            yield worker
        finally:
            self.idle.put(worker)

    def grow(self) -> None:
        """Doubles the pool, or starts its first worker. The imports run in the background."""

        def start(worker: Worker) -> None:
            with suppress(DgpoError, WorkerFailed):  # The worker's first call tries again, and reports the cause.
                worker.start()
            self.idle.put(worker)
            self.starting.remove(worker)

        with self.lock:
            for _ in range(0 if self.starting else min(len(self.workers) or 1, self.size - len(self.workers))):
                self.starting.add(worker := self._add())
                threading.Thread(target=start, args=(worker,), daemon=True).start()

    def close(self) -> None:
        """Kills the workers without waiting for calls in progress. Any thread may call this."""
        with self.lock:
            self.closed = True
        for worker in self.workers:
            worker.close()

    def _reset(self) -> None:
        self.workers: list[Worker] = []
        self.idle: queue.LifoQueue[Worker] = queue.LifoQueue()
        self.starting, self.lock, self.queued_seconds = set[Worker](), threading.Lock(), 0.0

    def _add(self) -> Worker:
        self.workers.append(worker := Worker(*self.setup))
        worker.closed = self.closed
        return worker

    def _take_or_add(self) -> Worker:
        with suppress(queue.Empty):
            return self.idle.get_nowait()
        with self.lock:
            if len(self.workers) < self.size:
                return self._add()
        return self.idle.get()

    def _wait_or_grow(self) -> Worker:
        if not self.workers:
            self.grow()
        worker = None
        while worker is None:
            since = time.monotonic()
            with suppress(queue.Empty):
                worker = self.idle.get(timeout=_GROW_AFTER_SECONDS)
            if not self.starting:
                self.queued_seconds += time.monotonic() - since
            if self.queued_seconds > _GROW_AFTER_SECONDS:
                self.queued_seconds = 0
                self.grow()
        return worker


_pools: weakref.WeakSet[WorkerPool] = weakref.WeakSet()
# A forked child starts workers of its own, because the existing ones belong to its parent.
os.register_at_fork(after_in_child=lambda: list(map(WorkerPool._reset, _pools)))
