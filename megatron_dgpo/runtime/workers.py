"""Runs a function in a subprocess, or in a pool of them, with a timeout for each call and a memory limit.

A thread would not do, because a stuck thread cannot be killed and graders that use signals fail in threads.
`multiprocessing` would run the caller's script again.
"""

import faulthandler
import os
import queue
import resource
import signal
import subprocess
import sys
import threading
import time
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection, Pipe
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from megatron_dgpo.errors import DgpoError, describe
from megatron_dgpo.runtime.descendants import kill_tagged, tag_worker
from megatron_dgpo.runtime.heartbeat import IMPORTING_MINUTES
from megatron_dgpo.runtime.stopping import STOP, install_stop_handlers, shielding_children

_GROW_AFTER_SECONDS = 1.0


class WorkerFailed(Exception):
    """A call to a worker gave no result. If the worker's process died, the next call starts a new one."""

    def __init__(self, message: str, timed_out: bool = False) -> None:
        super().__init__(message)
        self.timed_out = timed_out


class Worker:
    """Runs calls in a child process, for one thread at a time. Every process that the child starts ends with it."""

    def __init__(self, factory: str, arguments: tuple[Any, ...], megabytes: int) -> None:
        """`factory` is "module:name". The worker calls it with `arguments` to get the function that it will run."""
        self.setup = factory, arguments, megabytes
        self.pipe: Connection | None = None
        self.closed = False

    def call(self, arguments: tuple[Any, ...], seconds: float) -> Any:
        pipe = self.pipe or self.start()
        try:
            pipe.send((tuple(arguments), seconds))
            if not pipe.poll(seconds):
                self.stop()
                raise WorkerFailed(f"took more than {seconds:g} s", timed_out=True)
            result, error = pipe.recv()
        except (EOFError, OSError):
            self.stop()
            raise WorkerFailed("lost its process") from None
        if error:
            raise WorkerFailed(error)
        return result

    def close(self) -> None:
        """Kills the process permanently, without waiting for a call in progress. Any thread may call this."""
        self.closed = True
        self.stop()

    def start(self) -> Connection:
        if self.closed:
            raise WorkerFailed("was closed")
        pipe, theirs = Pipe()
        command = [sys.executable, "-P", "-m", __name__, str(theirs.fileno())]
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(path or "." for path in sys.path)}
        with theirs, shielding_children():
            process = subprocess.Popen(
                command, env=environment, stdin=subprocess.DEVNULL, pass_fds=[theirs.fileno()], process_group=0
            )
            tags = tag_worker(process.pid)
        self.kill = weakref.finalize(self, _kill, process, tags, os.getpid())
        self.pipe = pipe
        if self.closed:  # another thread closed it in the meantime
            self.stop()
            raise WorkerFailed("was closed")
        try:
            pipe.send(self.setup)
            # Imports do not count against a call's timeout. They have a long timeout of their own.
            started = pipe.poll(60 * IMPORTING_MINUTES)
            problem = pipe.recv() if started else f"its imports took more than {IMPORTING_MINUTES:g} minutes"
        except (EOFError, OSError):
            problem = "its process ended"
        if problem:
            self.stop()
            raise DgpoError(f"cannot start a worker process: {problem}")
        return pipe

    def stop(self) -> None:
        """Kills the process. The next call starts a new one."""
        if self.pipe:
            self.pipe = None
            self.kill()


class WorkerPool:
    """Lends up to `size` workers to any threads. It starts them on demand, so a light load starts few.

    A call that finds no running worker idle starts one. If the pool is `gradual`, which suits calls much shorter than
    a worker's imports, the call queues instead, and the pool doubles once calls have queued for a second in total.
    """

    def __init__(self, factory: str, arguments: tuple, megabytes: int, size: int, gradual: bool = False) -> None:
        self.setup, self.size, self.gradual = (factory, arguments, megabytes), size, gradual
        self.reset()

    def reset(self) -> None:
        """Forgets the workers without killing them. A forked child must do this, because they are its parent's."""
        self.workers = [Worker(*self.setup) for _ in range(self.size)]
        self.available = 0 if self.gradual else self.size
        self.idle: queue.LifoQueue[Worker] = queue.LifoQueue()
        for worker in self.workers[: self.available]:
            self.idle.put(worker)
        self.starting: set[Worker] = set()
        self.lock = threading.Lock()
        self.queued_seconds = 0.0

    def call(self, arguments: tuple[Any, ...], seconds: float) -> Any:
        with self.borrow() as worker:
            return worker.call(arguments, seconds)

    def timed_call(self, arguments: tuple[Any, ...], seconds: float) -> tuple[Any, float]:
        """Returns the result or the `WorkerFailed`, and the seconds that the call took once a worker was ready."""
        with self.borrow() as worker:
            started = time.perf_counter()
            try:
                if not worker.pipe:
                    worker.start()
                    started = time.perf_counter()
                result = worker.call(arguments, seconds)
            except WorkerFailed as failed:
                result = failed
            return result, time.perf_counter() - started

    @contextmanager
    def borrow(self) -> Iterator[Worker]:
        worker = None
        while worker is None:
            since = time.monotonic()
            with suppress(queue.Empty):
                worker = self.idle.get(timeout=_GROW_AFTER_SECONDS if self.available else 0)
            if not self.starting:
                self.queued_seconds += time.monotonic() - since
            if not self.available or self.queued_seconds > _GROW_AFTER_SECONDS:
                self.queued_seconds = 0
                self.grow()
        try:
            if (pipe := worker.pipe) and pipe.poll():  # An idle worker sends nothing, so it has died.
                worker.stop()
            yield worker
        finally:
            self.idle.put(worker)

    def grow(self) -> None:
        """Starts the first worker, or doubles the number of workers, up to `size`. They start in the background."""

        def start(worker: Worker) -> None:
            with suppress(DgpoError, WorkerFailed):  # The worker's first call tries again, and reports the cause.
                worker.start()
            self.idle.put(worker)
            self.starting.remove(worker)

        with self.lock:
            if self.starting:
                return
            for worker in self.workers[self.available : max(1, 2 * self.available)]:
                self.available += 1
                self.starting.add(worker)
                threading.Thread(target=start, args=(worker,), daemon=True).start()

    def close(self) -> None:
        for worker in self.workers:
            worker.close()


def _kill(process: subprocess.Popen[bytes], tags: range, owner: int) -> None:
    if os.getpid() == owner:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        kill_tagged(tags)
        process.wait()


def _cap_memory(megabytes: int) -> None:
    """Lets the process allocate at most `megabytes` more. Address space is not limited, as libraries reserve a lot."""
    with suppress(OSError, ValueError):  # There may be no /proc, or a lower limit already.
        used = int(Path("/proc/self/statm").read_text().split()[5]) * resource.getpagesize()
        resource.setrlimit(
            resource.RLIMIT_DATA, (used + megabytes * 2**20, resource.getrlimit(resource.RLIMIT_DATA)[1])
        )


def _serve(pipe: Connection) -> None:
    factory, arguments, megabytes = pipe.recv()
    try:
        function = resolve_name(factory)(*arguments)
    except Exception as error:
        pipe.send(describe(error))
        return
    _cap_memory(megabytes)
    pipe.send(None)
    nowhere = os.open(os.devnull, os.O_WRONLY)
    while True:
        arguments, seconds = pipe.recv()
        # This ends a stuck call if the parent is frozen, or has died with its guard. It does not need the GIL.
        faulthandler.dump_traceback_later(seconds + 5, exit=True, file=nowhere)
        try:
            reply: tuple[Any, str | None] = function(*arguments), None
        except Exception as error:
            reply = None, f"failed with {describe(error)}"
        faulthandler.cancel_dump_traceback_later()
        pipe.send(reply)


if __name__ == "__main__":
    STOP.deferred = True
    install_stop_handlers(listen=False)
    connection = Connection(int(sys.argv[1]))
    # If the function's own children held the pipe open, the parent would take a crash for a slow call.
    os.set_inheritable(connection.fileno(), False)
    os.register_at_fork(after_in_child=connection.close)
    with suppress(EOFError, ConnectionError):  # The parent has exited, and reports its own error.
        _serve(connection)
