"""Runs the rollouts of a training step or an evaluation, each as one task on rank 0's event loop."""

import asyncio
import itertools
import time
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Iterable, Sequence
from concurrent.futures import Future
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Protocol

from megatron_dgpo.rollout.engines.event_loop import EventLoop
from megatron_dgpo.rollout.engines.interface import Completion, Load, Request, WeightSource
from megatron_dgpo.rollout.engines.load_balancer import LoadBalancer
from megatron_dgpo.rollout.engines.messages import Commands, Report
from megatron_dgpo.runtime.heartbeat import HEARTBEAT
from megatron_dgpo.runtime.stopping import Stopped
from megatron_dgpo.runtime.world import World
from megatron_dgpo.samples import Score

Generate = Callable[[Request], Awaitable[Completion]]


class RequestSource(Protocol):
    """Decides which responses are wanted, and names each by an integer. In training, this is the `Scheduler`."""

    def next_requests(self) -> dict[int, Request]:
        """Returns the next requests by key. It is called only when a replica has room."""

    def on_result(self, key: int, response: Completion) -> list[int]:
        """Receives a finished response, and returns the keys of the other responses that must now be aborted."""

    def is_done(self) -> bool: ...

    def describe(self) -> str: ...


@dataclass(frozen=True)
class Workload:
    """Says what a manager should generate, and how. Only rank 0 uses `source` and `rollout`."""

    source: RequestSource
    rollout: Callable[[int, Request, Generate], Awaitable[Completion]] = lambda _, request, generate: generate(request)
    """Takes one of the source's requests to its finished response."""
    score_on_replica: Callable[[Request, Completion], Future[list[Score]]] | None = None
    """A colocated engine calls this on the rank that generated a response, and returns the score with it."""
    partial_rollouts: bool = False
    """If true, responses that are unfinished when the source is done go on in the next run."""


class RolloutManager(ABC):
    """Runs a workload's rollouts. Each engine's subclass exchanges the commands and reports with the replicas."""

    def __init__(self, workload: Workload, world: World, loop: EventLoop) -> None:
        self.workload, self.source, self.world, self.loop = workload, workload.source, world, loop
        self.balancer, self.keys = LoadBalancer(), itertools.count()
        self.rollouts: dict[int, asyncio.Task[None]] = {}
        self.replies: dict[int, asyncio.Future[Completion]] = {}
        self.needs_dispatch = asyncio.Event()
        self.failure: Exception | None = None
        self.counted, self.started = Load(0), time.monotonic()

    def run(self) -> dict[str, float]:
        """Generates until the source is done, or raises `Stopped`. All ranks call it, and rank 0 gets the metrics."""
        with HEARTBEAT.phase("generating", detail=self._describe):
            self._run()
            try:
                self.world.check_stop()
            except Stopped:
                if self.world.rank == 0:
                    self.loop.call(lambda: self.abort(list(self.rollouts)))
                raise
        return self.loop.call(self._end_step) if self.world.rank == 0 else {}

    @abstractmethod
    def _run(self) -> None:
        """Calls `dispatch` and carries out its commands, until the source is done or a stop is requested."""

    async def generate(self, request: Request) -> Completion:
        """Samples one turn on whichever replica has room. Cancelling the caller aborts the request."""
        key = next(self.keys)
        self.replies[key] = asyncio.get_running_loop().create_future()
        self.balancer.submit(key, request)
        self.needs_dispatch.set()
        try:
            return await self.replies[key]
        finally:
            del self.replies[key]
            self.balancer.abort(key)

    async def dispatch(self, reports: Iterable[Report]) -> dict[int, Commands]:
        """Delivers the replicas' results, starts as many rollouts as there is room for, and returns the commands."""
        self.receive(reports)
        await asyncio.sleep(0)  # the rollouts that have their results go on
        await asyncio.sleep(0)  # those that they have made unwanted abort their requests
        self.needs_dispatch.clear()
        if self.failure:
            raise self.failure
        room = self.balancer.room()
        while room > 0 and (requests := self.source.next_requests()):
            self.rollouts |= {key: asyncio.create_task(self._rollout(key, one)) for key, one in requests.items()}
            room -= len(requests)
        await asyncio.sleep(0)  # the new rollouts submit their first requests
        return self.balancer.assign()

    def receive(self, reports: Iterable[Report]) -> None:
        for report in reports:
            for key, completion in self.balancer.on_report(report).items():
                if not self.replies[key].cancelled():
                    self.replies[key].set_result(completion)

    def abort(self, keys: Iterable[int]) -> None:
        """Cancels the rollouts with these keys, whether they are waiting for the engine, a tool or a reward."""
        for key in keys:
            self.rollouts.pop(key).cancel()
        self.needs_dispatch.set()

    async def _rollout(self, key: int, request: Request) -> None:
        try:
            response = await self.workload.rollout(key, request, self.generate)
            if self.rollouts.pop(key, None):
                self.abort(self.source.on_result(key, response))
        except Stopped:  # a stop request has interrupted the reward, and `run` acts on it with the other ranks
            pass
        except Exception as error:
            self.fail(error)

    def fail(self, error: Exception) -> None:
        """Records an error. The next `dispatch` raises the first one that was recorded."""
        self.failure = self.failure or error
        self.needs_dispatch.set()

    @property
    def waiting(self) -> int:
        """Counts the rollouts that wait for a tool or a reward. Each such call has a timeout."""
        return max(0, len(self.rollouts) - len(self.replies))

    def start_counting(self) -> None:
        self.counted, self.started = self._total_load(), time.monotonic()

    def _total_load(self) -> Load:
        return self.balancer.total_load()

    def _since_counting(self) -> Load:
        now, before = self._total_load(), self.counted
        return now._replace(tokens=now.tokens - before.tokens, preemptions=now.preemptions - before.preemptions)

    def _end_step(self) -> dict[str, float]:
        load = self._since_counting()
        self.start_counting()
        self.balancer.end_step()
        return {"rollout/tokens_generated": load.tokens, "rollout/preemptions": load.preemptions}

    def _describe(self) -> str:
        """Returns a line of progress. It only reads counters, so the thread that prints progress may call it."""
        load, balancer = self._since_counting(), self.balancer
        waiting = f", {self.waiting} waiting for tools or rewards" if self.waiting else ""
        cache = (
            f", KV cache {load.used / load.capacity:.0%} full, {load.preemptions} preemptions" if load.capacity else ""
        )
        return (
            f"{self.source.describe()}{waiting}; {balancer.finished} responses done, {len(balancer.running)} running, "
            f"{load.tokens / (time.monotonic() - self.started):,.0f} tokens a second{cache}"
        )


class Engine(Protocol):
    """This is a rollout engine with all of its replicas. Every rank makes the same calls."""

    loop: EventLoop
    is_colocated: bool

    def serving(self, policy: WeightSource) -> AbstractContextManager[None]:
        """Loads the policy's weights and gets ready to generate. On leaving, it gives the GPUs back to training."""

    def manager(self, workload: Workload) -> RolloutManager: ...

    def probe(self, requests: Sequence[Request]) -> dict[str, list[Completion]]:
        """Sends the same requests to every replica. Every rank gets the completions, by the replica's name."""
