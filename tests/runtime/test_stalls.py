"""A frozen or hung rank ends the job in minutes, here seconds. A slow one does not."""

import os
import signal
import socket
import threading
import time
from functools import partial

import pytest
from support.marks import repeat
from support.ranks import PRELOAD, redirect

from megatron_dgpo.runtime.heartbeat import HEARTBEAT
from megatron_dgpo.runtime.local import run_local
from megatron_dgpo.runtime.stalls import RankStatus, StallDetector, Timeouts


def verdict(minutes, status):
    detector = StallDetector(8)
    for minute in range(1, minutes + 1):
        detector.update([status(rank, minute)._replace(node=f"n{rank}", phase="step 4") for rank in range(8)], 60)
    return detector.verdict(10)


def test_the_rules():
    assert verdict(600, lambda rank, t: RankStatus(t, t * (rank == 1), 0)) is None  # the others wait for one at work
    assert verdict(50, lambda rank, t: RankStatus(t, 0, 45)) is None  # the engine compiles
    assert "none stands apart" in verdict(11, lambda rank, t: RankStatus(t, 0, 0, stack="in item"))
    assert "wait for rank 5 on n5" in verdict(11, lambda rank, t: RankStatus(t, 0, 0, stack=f"in item {rank == 5}"))
    assert verdict(20, lambda rank, t: RankStatus(t * (rank != 2), t, 45)) is None  # one is still importing
    frozen = verdict(13, lambda rank, t: RankStatus(min(t, 2) if rank == 1 else t, t, 45))
    assert frozen.startswith("rank 1 on n1 (step 4) has given no sign of life")


def freeze():
    os.kill(os.getpid(), signal.SIGSTOP)


def hang():
    threading.Event().wait()


def crawl():
    for _ in range(9):
        time.sleep(1)
        HEARTBEAT.beat()


def _work(fault, culprit, log, world):
    redirect(log)
    with HEARTBEAT.phase("step 4"), HEARTBEAT.phase("update 1 of 8"):
        time.sleep(1)
        world.barrier()
        if world.rank == culprit:
            fault()
        world.barrier()


@pytest.mark.parametrize(
    ("fault", "culprit", "message"),
    [
        pytest.param(freeze, 1, "has given no sign of life", marks=pytest.mark.heavy),
        repeat(freeze, 0, "has given no sign of life"),
        pytest.param(hang, 1, "they seem to wait for", marks=pytest.mark.heavy),
        pytest.param(crawl, 1, None, marks=pytest.mark.heavy),
    ],
)
def test_real_ranks(tmp_path, fault, culprit, message):
    status = run_local(partial(_work, fault, culprit, tmp_path / "log"), 3, Timeouts(3, 0.07, tmp_path), PRELOAD)
    log = (tmp_path / "log").read_text()
    if message is None:
        assert (status, log) == (0, "")
        return
    assert status == 1 and log.count("error: ") == 1 and message in log
    assert f"rank {culprit} on {socket.gethostname()} (step 4, update 1 of 8)" in log
    (stacks,) = tmp_path.glob("stall-*.txt")
    assert str(stacks) in log and "in barrier" in stacks.read_text()
