"""Sends the load balancer's requests to vLLM servers. This runs on the event loop, so it can overlap with training."""

import asyncio
import threading
from collections import Counter
from contextlib import suppress

from megatron_dgpo.errors import DgpoError
from megatron_dgpo.rollout.engines.event_loop import EventLoop
from megatron_dgpo.rollout.engines.interface import Load, Request
from megatron_dgpo.rollout.engines.manager import RolloutManager, Workload
from megatron_dgpo.rollout.engines.messages import Report
from megatron_dgpo.rollout.engines.vllm.pool import RequestFailed, ServerPool
from megatron_dgpo.runtime.heartbeat import HEARTBEAT
from megatron_dgpo.runtime.stopping import STOP
from megatron_dgpo.runtime.world import World

_POLL_SECONDS = 0.1  # a KV cache may empty, or a server may return, with no reply to say so


class ServedManager(RolloutManager):
    """Runs rollouts on vLLM servers, each a replica. A failed request is redone from its start, on any live server."""

    def __init__(self, workload: Workload, pool: ServerPool, world: World, loop: EventLoop) -> None:
        super().__init__(workload, world, loop)
        self.pool, self.done = pool, threading.Event()
        self.dispatching: asyncio.Task[None] | None = None
        self.calls: dict[int, asyncio.Task[None]] = {}
        self.failures: Counter[int] = Counter()

    def _run(self) -> None:
        if self.world.rank:
            return
        self.loop.run(self._begin())
        while not self.done.wait(0.2) and not STOP.reason:
            HEARTBEAT.beat()  # each request has a timeout
        if self.failure:
            raise self.failure
        self.loop.run(self._end())

    async def _begin(self) -> None:
        if not self.failure:
            self.done.clear()
        if not self.dispatching:
            await self._update_loads()
            self.start_counting()
            self.dispatching = asyncio.create_task(self._keep_dispatching())
        self.needs_dispatch.set()

    async def _end(self) -> None:
        if self.dispatching and (STOP.reason or not self.workload.partial_rollouts):
            for task in (self.dispatching, *self.calls.values()):
                task.cancel()
            self.dispatching = None
            self.balancer.requeue()
        if not STOP.reason:
            await self._update_loads()

    async def _keep_dispatching(self) -> None:
        try:
            while True:
                if self.balancer.requests or not self.source.is_done():
                    self.pool.check_alive()
                for server, commands in (await self.dispatch(self._load_reports())).items():
                    for key in self.calls.keys() & commands.abort:
                        self.calls.pop(key).cancel()
                    for key, request in commands.add.items():
                        self.calls[key] = asyncio.create_task(self._call(server, key, request))
                if self.source.is_done():
                    self.done.set()
                with suppress(TimeoutError):
                    async with asyncio.timeout(_POLL_SECONDS):
                        await self.needs_dispatch.wait()
        except Exception as error:
            self.fail(error)
            self.done.set()

    async def _call(self, server: int, key: int, request: Request) -> None:
        try:
            response = request.joined(await self.pool.complete(server, request.remainder()))
            self.receive([Report(server, left=[key], results={key: response})])
        except RequestFailed as failure:
            self.failures[key] += failure.server_is_alive  # deaths are bounded by the number of servers
            if self.failures[key] > self.pool.settings.server.retries:
                url = self.pool.servers[server].url
                self.fail(DgpoError(f"a request failed {self.failures[key]} times, the last on {url}: {failure}"))
            self.receive([Report(server, failed=[key])])
        except Exception as error:
            self.fail(error)
        finally:
            self.calls.pop(key, None)
            self.needs_dispatch.set()

    def _load_reports(self) -> list[Report]:
        return [Report(number, load) for number, load in enumerate(self.pool.loads())]

    async def _update_loads(self) -> None:
        await self.pool.check_health()
        self.receive(self._load_reports())

    def _total_load(self) -> Load:
        load = self.balancer.total_load()
        return load._replace(tokens=load.tokens - self.pool.other_tokens)
