"""Whatever a worker's function starts ends with the worker, and with the process that owns the worker."""

import os
import signal
import subprocess
import sys
import time
from contextlib import closing, suppress

import psutil
import pytest

from megatron_dgpo.runtime.workers import Worker, WorkerFailed

FAMILY = """
import multiprocessing, os, subprocess

pool = multiprocessing.get_context("fork").Pool(1)
plain = subprocess.Popen(["sleep", "600"])
# This one has its own session, an empty environment, and a parent that has already ended.
command = ["/bin/sh", "-c", "/bin/sleep 600 >/dev/null & echo $!"]
daemon = int(subprocess.check_output(command, env={}, start_new_session=True))
os.family = pool, plain
os.pids = [os.getpid(), pool.apply(os.getpid), plain.pid, daemon]
"""
START = (f"exec({FAMILY!r}) or __import__('os').pids", {})
STUCK_IN_C = ("print(flush=True) or sum(range(10**18))", {})
ARGUMENTS = "functools:partial", (eval,), 1024


def survivors(pids, seconds=30):
    def is_alive(pid):
        with suppress(psutil.NoSuchProcess):
            return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE

    deadline = time.monotonic() + seconds
    while (alive := list(filter(is_alive, pids))) and time.monotonic() < deadline:
        time.sleep(0.02)
    return alive


def test_they_end_at_a_timeout_a_crash_and_the_close_and_another_workers_stay():
    with closing(Worker(*ARGUMENTS)) as worker, closing(Worker(*ARGUMENTS)) as other:
        others = other.call(START, 60)
        for call, seconds, message in ((STUCK_IN_C, 0.1, "took more"), (("__import__('os')._exit(1)", {}), 60, "lost")):
            pids = worker.call(START, 60)
            with pytest.raises(WorkerFailed, match=message):
                worker.call(call, seconds)
            assert not survivors(pids) and survivors(others, 0) == others
    assert not survivors(others)


@pytest.mark.parametrize("kill", [os.kill, os.killpg])
def test_they_end_when_the_owner_is_killed_and_so_do_its_own(kill):
    script = f"""
import os
from megatron_dgpo.runtime.descendants import guard_descendants
from megatron_dgpo.runtime.workers import Worker

guard_descendants()
worker = Worker("functools:partial", (eval,), 1024)
pids = worker.call({START!r}, 60)
exec({FAMILY!r})  # a reward file may start processes as it is imported
print(*pids, *os.pids, flush=True)
worker.call({STUCK_IN_C!r}, 600)
"""
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, start_new_session=True) as owner:
        pids = list(map(int, owner.stdout.readline().split()))
        assert owner.stdout.readline() == b"\n" and len(survivors(pids, 0)) == 8
        kill(owner.pid, signal.SIGKILL)
    assert not survivors(pids)
