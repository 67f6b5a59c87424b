"""The thread on rank 0 where rollouts run. It keeps running while the main thread generates or trains."""

import asyncio
import threading
from collections.abc import Callable, Coroutine
from concurrent.futures import Future
from functools import cached_property
from typing import Any, TypeVar

from megatron_dgpo.runtime.heartbeat import HEARTBEAT

T = TypeVar("T")


class EventLoop:
    """Runs an asyncio loop in a background thread. The thread starts at the first use, so only rank 0 has one."""

    @cached_property
    def _loop(self) -> asyncio.AbstractEventLoop:
        loop = asyncio.new_event_loop()
        threading.Thread(target=loop.run_forever, name="rollouts", daemon=True).start()
        return loop

    def submit(self, coroutine: Coroutine[Any, Any, T]) -> Future[T]:
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop)

    def run(self, coroutine: Coroutine[Any, Any, T]) -> T:
        """Runs a coroutine and returns its result. Heartbeats go on meanwhile, so the coroutine needs a timeout."""
        return HEARTBEAT.result(self.submit(coroutine))

    def call(self, function: Callable[..., T], *arguments: Any) -> T:
        """Calls a plain function in the loop's thread. Data that only this thread uses then needs no lock."""

        async def call() -> T:
            return function(*arguments)

        return self.submit(call()).result()

    def close(self) -> None:
        if "_loop" in vars(self):
            self.run(cancel_other_tasks())
            self._loop.call_soon_threadsafe(self._loop.stop)


async def cancel_other_tasks() -> None:
    while others := asyncio.all_tasks() - {asyncio.current_task()}:  # a cancelled task may start one to clean up
        for task in others:
            task.cancel()
        await asyncio.gather(*others, return_exceptions=True)
