"""How the worker pool starts, grows, closes and survives a fork."""

import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from megatron_dgpo.rewards.grader import answers
from megatron_dgpo.runtime.workers import Worker, WorkerFailed, WorkerPool

PID = ("__import__('os').getpid()", {})


def running(pool):
    return sum(worker.pipe is not None for worker in pool.workers)


def evaluating(**options):
    return closing(WorkerPool("functools:partial", (eval,), 256, **options))


@pytest.mark.parametrize("gradual", [False, True])
def test_a_pool_grows_only_under_load_and_only_to_its_size(gradual):
    with evaluating(size=2, gradual=gradual) as pool, ThreadPoolExecutor(1) as thread:
        assert running(pool) == 0
        assert pool.call(PID, 60) == pool.call(PID, 60) and running(pool) == 1
        with pool.borrow() as first, pool.borrow() as second:
            assert first.call(PID, 60) != second.call(PID, 60)
            third = thread.submit(pool.call, PID, 60)
            with pytest.raises(TimeoutError):
                third.result(1.2)
        assert third.result(60) and running(pool) == 2


@pytest.mark.parametrize("gradual", [False, True])
def test_a_closed_pool_starts_nothing(gradual):
    with evaluating(size=2, gradual=gradual) as pool:
        pass
    with pytest.raises(WorkerFailed, match="was closed"):
        pool.call(PID, 60)


def test_a_forked_child_that_grades_leaves_its_parents_workers_alone():
    def worker_pid():
        assert answers.is_correct(r"\boxed{\sqrt{8}}", r"2\sqrt{2}")
        with answers._POOL.borrow() as worker:
            return worker.kill.peek()[2][0].pid

    parents = worker_pid()
    if not (child := os.fork()):
        status = 1
        try:
            status = int(worker_pid() == parents)
            answers._POOL.close()
        finally:
            os._exit(status)
    assert os.waitpid(child, 0)[1] == 0 and worker_pid() == parents


def test_a_lone_worker_reports_that_it_died_while_idle():
    """The shared worker of async tools holds running calls between two polls, and they must then be made again."""
    worker = Worker("operator:itemgetter", (0,), 256)
    try:
        assert worker.call(([7],), 30) == 7
        worker.kill()
        with pytest.raises(WorkerFailed, match="lost its process"):
            worker.call(([7],), 30)
    finally:
        worker.close()
