"""All the replicas of an engine together, as training and evaluation see them."""

import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import AbstractContextManager
from typing import Protocol

from megatron_dgpo.generation.interface import Completion, Load, Request, WeightSource
from megatron_dgpo.generation.load_balancer import Demand, LoadBalancer
from megatron_dgpo.generation.messages import Order
from megatron_dgpo.launch.heartbeat import HEARTBEAT
from megatron_dgpo.launch.world import World
from megatron_dgpo.samples import Score

Judge = Callable[[Order, Completion], Future[list[Score]]]
"""Gives the one score of a response."""


class RolloutManager(ABC):
    """Meets one demand, again and again. Only rank 0's demand is used, and it is touched only under `lock`."""

    def __init__(self, demand: Demand, judge: Judge | None, carry: bool, world: World) -> None:
        """With `carry`, responses that are unfinished when the demand is met go on towards the next."""
        self.balancer, self.judge, self.carry, self.world = LoadBalancer(demand), judge, carry, world
        self.lock = threading.RLock()
        self.before, self.since = Load(0), time.monotonic()

    def run(self) -> dict[str, float]:
        """Collective, and may raise `Stopped`. Rank 0 gets the metrics."""
        with HEARTBEAT.phase("generating", detail=self._describe):
            self._run()
            self.world.check_stop()
        with self.lock:
            tokens, preemptions, _ = self._progress()
            self.start_counting()
            self.balancer.begin_step()
        return {"rollout/tokens_generated": tokens, "rollout/preemptions": preemptions}

    @abstractmethod
    def _run(self) -> None:
        """Until the demand is met, or a stop is requested."""

    def start_counting(self) -> None:
        self.before, self.since = self.balancer.total(), time.monotonic()

    def _progress(self) -> tuple[int, int, Load]:
        now = self.balancer.total()
        return now.tokens - self.before.tokens, now.preemptions - self.before.preemptions, now

    def _describe(self) -> str:
        with self.lock:
            (tokens, preemptions, load), balancer = self._progress(), self.balancer
            cache = f", cache {load.used / load.capacity:.0%} full, {preemptions} preemptions" if load.capacity else ""
            return (
                f"{balancer.demand.describe()}; {balancer.done} responses done, {len(balancer.places)} running, "
                f"{tokens / (time.monotonic() - self.since):,.0f} tokens a second{cache}"
            )


class Engine(Protocol):
    """An engine. Every rank makes the same calls."""

    yields_here: bool
    """False on a rank that never gets a response."""

    def serving(self, policy: WeightSource) -> AbstractContextManager[None]:
        """Take the policy's weights and be ready to generate. On leaving, give the device back to training."""

    def fleet(self, demand: Demand, judge: Judge | None = None, carry: bool = False) -> RolloutManager: ...

    def probe(self, requests: Sequence[Request]) -> dict[str, list[Completion]]:
        """The answers of every replica, by its name, on every rank."""
