"""Ends every process that a command or one of its workers has started, however that command or worker ends.

A descendant can leave its process group, clear its environment and outlive its parent, so none of those identifies it.
It does keep its resource limits. Linux no longer uses the limit on file locks, so that limit serves as a tag: its high
bits name the job, and its low bits name the worker, or are 0 outside a worker.

A guard process runs this file, with only the standard library. When the command ends, it kills the job's processes.
"""

import os
import resource
import signal
import subprocess
import sys
import threading
from contextlib import suppress

_RLIMIT_LOCKS = 10  # `resource` has no name for it
_FIRST_TAG, _TAGS_IN_A_JOB = 2**62, 2**22  # every process id is below _TAGS_IN_A_JOB


def _tag_of(pid: int) -> int:
    """Returns the tag that names the process's job and worker, or 0 if it has none or the tag cannot be read."""
    with suppress(OSError, AttributeError):
        if (limit := resource.prlimit(pid, _RLIMIT_LOCKS)[0]) >= _FIRST_TAG:
            return limit
    return 0


def _set_tag(pid: int, tag: int) -> None:
    with suppress(OSError, ValueError, AttributeError):  # without tags, a worker's process group is still killed
        resource.prlimit(pid, _RLIMIT_LOCKS, (tag, resource.RLIM_INFINITY))


class _Guard:
    """Starts the guard process at the first call of `job_tag`. The stop signals must be blocked during that call."""

    def __init__(self) -> None:
        self.lifeline: int | None = None
        """The guard waits until this closes. A file object would close too early, while Python shuts down."""
        self.forget()
        os.register_at_fork(after_in_child=self.forget)

    def forget(self) -> None:
        if self.lifeline is not None:  # a forked child's copy would keep the guard waiting
            os.close(self.lifeline)
        self.lifeline, self.lock = None, threading.Lock()
        self.tag = _FIRST_TAG + int.from_bytes(os.urandom(5)) % (2**39) * _TAGS_IN_A_JOB

    def job_tag(self) -> int:
        with self.lock:
            if self.lifeline is None:
                theirs, self.lifeline = os.pipe()
                command = [sys.executable, "-I", "-S", __file__, str(self.tag)]
                nowhere = subprocess.DEVNULL
                subprocess.run(command, stdin=theirs, stdout=nowhere, stderr=nowhere, start_new_session=True)
                os.close(theirs)
        return self.tag


_GUARD = _Guard()


def guard_descendants() -> None:
    """Makes every process that this one starts from now on end with it."""
    _set_tag(0, _tag_of(0) or _GUARD.job_tag())


def tag_worker(pid: int) -> range:
    """Tags a new worker, which then ends with the job. Returns the tags that it and its descendants will have."""
    job = _tag_of(0) or _GUARD.job_tag()
    if job % _TAGS_IN_A_JOB:  # a worker's own workers keep its tag, so that they end with it
        return range(0)
    _set_tag(pid, job + pid)
    return range(job + pid, job + pid + 1)


def kill_tagged(tags: range) -> None:
    """Kills the processes whose job-and-worker tag is in `tags`. It scans until none is new, as they may fork."""
    seen: set[int] = set()
    while found := {pid for pid in _process_ids() if _tag_of(pid) in tags} - seen:
        seen |= found
        for pid in found:
            with suppress(OSError):
                if _tag_of(pid) % _TAGS_IN_A_JOB or not _is_resource_tracker(pid):
                    os.kill(pid, signal.SIGKILL)


def _process_ids() -> list[int]:
    return [int(name) for name in os.listdir("/proc") if name.isdigit()] if sys.platform == "linux" else []  # noqa: PTH208


def _is_resource_tracker(pid: int) -> bool:
    """Recognises the resource tracker, which frees what the killed processes leave in /dev/shm and then ends."""
    with open(f"/proc/{pid}/cmdline", "rb") as file:  # noqa: PTH123
        return b"multiprocessing.resource_tracker" in file.read()


if __name__ == "__main__" and not os.fork():  # the guard leaves the process tree, so that killing the tree spares it
    os.read(0, 1)
    kill_tagged(range(int(sys.argv[1]), int(sys.argv[1]) + _TAGS_IN_A_JOB))
