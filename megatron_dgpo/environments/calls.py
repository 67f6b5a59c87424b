"""Sends tool and environment calls to worker processes, each with a timeout. It is used from one event loop.

A sync call has a worker to itself. Async calls share one worker, and each returns as soon as it finishes. If that
worker dies or blocks, its calls are retried in separate workers, so that only the call that caused it fails.
"""

import asyncio
import itertools
import time
from collections import OrderedDict
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from megatron_dgpo.config.schema import RolloutConfig
from megatron_dgpo.environments import host
from megatron_dgpo.environments.host import OUT_OF_MEMORY, Call, CallResult
from megatron_dgpo.runtime.workers import Worker, WorkerFailed, WorkerPool
from megatron_dgpo.samples import Failure

_Waiting = tuple[Call, asyncio.Future[CallResult | None]]


class ToolExecutor:
    def __init__(self, settings: RolloutConfig) -> None:
        self.limits, self.seconds = settings.calls, settings.calls.timeout_seconds
        factory, megabytes = f"{host.__name__}:start", self.limits.memory_megabytes
        self.pool = WorkerPool(factory, (settings, "run"), megabytes, self.limits.workers)
        self.shared = Worker(factory, (settings, "poll"), megabytes)
        self.threads, self.shared_thread = ThreadPoolExecutor(self.limits.workers), ThreadPoolExecutor(1)
        self.waiting, self.keys = OrderedDict[int, _Waiting](), itertools.count()
        self.driver: asyncio.Task[None] | None = None
        self.running_tools: set[Worker] = set()
        self.timed_out = CallResult(failure=Failure(True, f"took more than {self.seconds:g} s"))

    async def call(self, call: Call, is_async: bool) -> CallResult:
        loop = asyncio.get_running_loop()
        if is_async:
            result = loop.create_future()
            self.waiting[next(self.keys)] = call, result
            self.driver = self.driver or loop.create_task(self._drive_async_calls())
            if answer := await result:
                return answer
        return await loop.run_in_executor(self.threads, self._run_in_pool, call)

    def abandon_tools(self) -> None:
        """Ends the sync tool calls in progress, so that their workers are free to close the environments."""
        for worker in list(self.running_tools):
            worker.stop()

    def close(self) -> None:
        """Kills the workers without waiting for calls in progress. Any thread may call this."""
        self.shared.close()
        self.pool.close()
        for threads in (self.threads, self.shared_thread):
            threads.shutdown(wait=False, cancel_futures=True)

    def _run_in_pool(self, call: Call) -> CallResult:
        with self.pool.borrow() as worker:
            if call[0] == "tool":
                self.running_tools.add(worker)
            try:
                answer = worker.call((call,), self.seconds)
            except WorkerFailed as failed:
                return CallResult(failure=Failure(failed.timed_out, str(failed)))
            finally:
                self.running_tools.discard(worker)
            if answer.failure == OUT_OF_MEMORY:  # After a leak, every later call would fail too.
                worker.stop()
            return answer

    def _poll(self, new: dict[int, Call], late: list[int], running: list[int]) -> dict[int, CallResult | None]:
        """Polls the shared worker for async results. If it fails, unfinished calls map to None, and must be retried."""
        answers: dict[int, CallResult | None] = {}
        with suppress(Exception):
            answers = self.shared.call((new, late), self.seconds + 1)
            if not any(one and one.failure == OUT_OF_MEMORY for one in answers.values()):
                return answers
        self.shared.stop()
        return dict.fromkeys(running) | answers

    async def _drive_async_calls(self) -> None:
        running: dict[int, _Waiting] = {}
        deadlines: dict[int, float] = {}
        late: list[int] = []
        while self.waiting or running or late:
            new = {}
            while self.waiting and len(running) < self.limits.concurrency:
                key, (call, result) = self.waiting.popitem(last=False)
                if not result.cancelled():
                    running[key] = call, result
                    new[key] = call
            answers = await asyncio.wrap_future(self.shared_thread.submit(self._poll, new, late, list(running)))
            now = time.monotonic()
            deadlines = {key: deadlines.get(key, now + self.seconds) for key in running.keys() - answers.keys()}
            late = [key for key, deadline in deadlines.items() if deadline < now or running[key][1].cancelled()]
            for key, answer in (answers | dict.fromkeys(late, self.timed_out)).items():
                _, result = running.pop(key)
                if not result.cancelled():
                    result.set_result(answer)
        self.driver = None
