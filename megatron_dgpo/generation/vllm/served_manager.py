"""Feeds the servers from rank 0."""

import asyncio
import threading
from typing import TYPE_CHECKING

from megatron_dgpo.generation.load_balancer import Demand
from megatron_dgpo.generation.manager import Judge, RolloutManager
from megatron_dgpo.generation.messages import Order, Report, Result
from megatron_dgpo.launch.heartbeat import HEARTBEAT
from megatron_dgpo.launch.stopping import STOP

if TYPE_CHECKING:
    from megatron_dgpo.generation.vllm.served import ServedEngine

_LOOK_SECONDS = 0.1


class ServedManager(RolloutManager):
    """To the dispatcher, the pool is one replica. It is fed on the pool's loop, so that can go on during training."""

    def __init__(self, servers: "ServedEngine", demand: Demand, judge: Judge | None, carry: bool) -> None:
        super().__init__(demand, judge, carry, servers.world)
        self.servers, self.tasks = servers, dict[int, asyncio.Task[None]]()
        self.active, self.over = False, threading.Event()
        self.failure: Exception | None = None

    def _run(self) -> None:
        if self.world.rank:
            return
        self.servers.run(self._begin())
        while not self.over.wait(0.2) and not STOP.reason:
            HEARTBEAT.beat()  # each request has a deadline
        if self.failure:
            raise self.failure
        self.servers.run(self._end())

    async def _begin(self) -> None:
        self.over.clear()
        if not self.active:
            await self._count()
            self.start_counting()
            self.active, self.looking = True, asyncio.create_task(self._keep_looking())
        self._hear(Report(0))

    async def _keep_looking(self) -> None:
        """With no reply to prompt it, the caches' use may fall, and a tool or a reward may answer."""
        while True:
            await asyncio.sleep(_LOOK_SECONDS)
            self._hear(Report(0))

    async def _end(self) -> None:
        if STOP.reason or not self.carry:
            self.active = False
            for task in (self.looking, *self.tasks.values()):
                task.cancel()
            with self.lock:
                self.balancer.requeue()
        if not STOP.reason:
            await self._count()

    async def _count(self) -> None:
        await self.servers.pool.examine_all()
        self._hear(Report(0))

    def _hear(self, report: Report) -> None:
        load = self.servers.pool.load()
        report.load = load._replace(tokens=load.tokens - self.servers.aside)
        try:
            with self.lock:
                self.balancer.hear(report)
                for orders in self.balancer.orders().values() if self.active and not self.failure else ():
                    for key in self.tasks.keys() & orders.abort:
                        self.tasks[key].cancel()
                    for order in orders.add:
                        self.tasks[order.id] = asyncio.create_task(self._play(order))
                        self.tasks[order.id].add_done_callback(lambda _, key=order.id: self.tasks.pop(key))  # type: ignore[misc]
                if self.balancer.demand.is_met():
                    self.over.set()
        except Exception as error:
            self.failure = self.failure or error
        if self.failure:
            self.over.set()

    async def _play(self, order: Order) -> None:
        try:
            done = await self.servers.pool.complete(order.request)
            self._hear(Report(0, left=[order.id]))
            score = (await asyncio.wrap_future(self.judge(order, done)))[0] if self.judge else None
            self.servers.aside += len(done.response_ids) if order.draw is None else 0
            self._hear(Report(0, results=[Result(order.id, done, score)]))
        except Exception as error:
            self.failure = self.failure or error
            self.over.set()
