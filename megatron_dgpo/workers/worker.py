"""Runs a function in a subprocess, with a timeout for each call and a memory limit.

A thread would not do, because a stuck thread cannot be killed and graders that use signals fail in threads.
`multiprocessing` would run the caller's script again.
"""

import faulthandler
import os
import resource
import signal
import subprocess
import sys
import weakref
from contextlib import suppress
from multiprocessing.connection import Connection, Pipe
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from megatron_dgpo.errors import DgpoError, describe
from megatron_dgpo.launch.heartbeat import IMPORTING_MINUTES
from megatron_dgpo.launch.stopping import listen, shielding_children


class WorkerFailed(Exception):
    """A call produced no result. If the process was lost, the next call starts a new one."""

    def __init__(self, message: str, timed_out: bool = False) -> None:
        super().__init__(message)
        self.timed_out = timed_out


class Worker:
    """Serves one thread at a time. Its process starts by the first call, and ends when its parent does."""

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
        """Kills the process for good, without waiting for a call in progress. Any thread may call this."""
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
        self.kill, self.pipe = weakref.finalize(self, _kill, process, os.getpid()), pipe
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


def _kill(process: subprocess.Popen[bytes], owner: int) -> None:
    if os.getpid() == owner:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def _cap_memory(megabytes: int) -> None:
    """Allows this much beyond the imports. Address space is not limited, since libraries reserve much unused."""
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
        # If the parent has died, nothing else would end a stuck call. This watchdog does not need the GIL.
        faulthandler.dump_traceback_later(seconds + 5, exit=True, file=nowhere)
        try:
            reply: tuple[Any, str | None] = function(*arguments), None
        except Exception as error:
            reply = None, f"failed with {describe(error)}"
        faulthandler.cancel_dump_traceback_later()
        pipe.send(reply)


if __name__ == "__main__":
    listen()
    with suppress(EOFError, ConnectionError):  # The parent has exited, and reports its own error.
        _serve(Connection(int(sys.argv[1])))
