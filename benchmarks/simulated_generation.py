"""Measures a step's seconds of generation on simulated replicas, under the real scheduler and under plain rounds.

A group's lengths are log-normal, with a part for the prompt and a part for each response. Its prompt has an accuracy
from a symmetric beta distribution, which is chosen to give the keep rate, and rewards do not depend on lengths.
"""

import math
from collections.abc import Callable
from functools import cache
from statistics import fmean

import numpy as np
from simulated_replica import Response, SimulatedReplica

from megatron_dgpo.config.schema import Config
from megatron_dgpo.data.order import Order
from megatron_dgpo.rollout.engines.interface import Completion, Load, Request
from megatron_dgpo.rollout.engines.load_balancer import LoadBalancer
from megatron_dgpo.rollout.engines.messages import Report
from megatron_dgpo.rollout.scheduler import Scheduler
from megatron_dgpo.samples import Score
from megatron_dgpo.training.planning.generation_time import Decoder
from megatron_dgpo.training.planning.responses import Responses

_PROMPTS_PART = 0.45 / math.hypot(0.45, 0.55)  # of the deviation of log lengths
PROBLEMS = 17_000  # about as many as DAPO-Math-17k has
_TICKS = 400  # in a step: rank 0 hears of a finished response one tick late


@cache
def concentration(keep_rate: float, size: int) -> float:
    def all_equal(a: float) -> float:
        return 2 * math.prod((a + n) / (2 * a + n) for n in range(size))

    return min(np.geomspace(0.01, 50, 2000), key=lambda a: abs(1 - all_equal(a) - keep_rate))


def group(responses: Responses, size: int, draw: int, version: int) -> tuple[list[int], list[bool]]:
    """Returns the lengths and the rewards of one group."""
    prompt, sampling = np.random.default_rng([draw]), np.random.default_rng([draw, version + 1])
    deviations = _PROMPTS_PART * prompt.normal() + math.sqrt(1 - _PROMPTS_PART**2) * sampling.normal(size=size)
    accuracy = prompt.beta(*[concentration(responses.keep_rate, size)] * 2)
    return responses.at(deviations).tolist(), (sampling.random(size) < accuracy).tolist()


def in_rounds(config: Config, costs: Decoder, responses: Responses, replicas: int, steps: int) -> float:
    """Each round deals out a whole step's prompts in turn and waits for its slowest replica, as in DAPO's recipe."""
    rollout, needed, seconds, drawn = config.rollout, config.train.prompts_per_step, 0.0, 0
    for _ in range(steps):
        kept = 0
        while kept < needed:
            groups = [group(responses, rollout.group_size, drawn + n, 0) for n in range(needed)]
            simulated = [SimulatedReplica(costs, rollout.max_sequences) for _ in range(replicas)]
            for key, length in enumerate(length for lengths, _ in groups for length in lengths):
                simulated[key % replicas].waiting.append(Response(key, responses.prompt, length))
            for replica in simulated:
                replica.advance()
            seconds += max(replica.clock for replica in simulated)
            kept, drawn = kept + sum(len(set(rewards)) > 1 for _, rewards in groups), drawn + needed
    return seconds / steps


class Simulation:
    def __init__(self, config: Config, costs: Decoder, responses: Responses, replicas: int) -> None:
        self.config, self.responses, self.clock = config, responses, 0.0
        self.replicas = [SimulatedReplica(costs, config.rollout.max_sequences) for _ in range(replicas)]
        self.scheduler = Scheduler(config, self._requests, Order((PROBLEMS,), config.seed))
        self.balancer, self.fates = LoadBalancer(), []
        self.rewards: dict[int, bool] = {}
        work = config.train.prompts_per_step * config.rollout.group_size * responses.mean * costs.token / replicas
        self.tick = (4 * work + responses.mean * (costs.overhead + costs.weights)) / _TICKS

    def seconds(self, steps: int, training: float = 0) -> float:
        """Returns a step's mean wait, after a first step that learns the lengths. Servers go on during `training`."""
        times = []
        skipped = 2 if self.config.rollout.max_staleness else 1
        for step in range(1, steps + skipped + 1):
            start = self.clock
            self._abort(self.scheduler.begin(step))
            self._run(self.scheduler.is_done)
            times.append(self.clock - start)
            _, too_stale = self.scheduler.take()
            self._abort(too_stale)
            self.balancer.end_step()
            end = self.clock + training
            self._run(lambda end=end: self.clock >= end)
            self._sync_weights(servers=training > 0)
        return fmean(times[skipped:])

    def _requests(self, draw: int, version: int) -> list[Request]:
        """Returns a group's requests. Each seed is the index of the response's length and reward in `fates`."""
        first, prompt = len(self.fates), range(self.responses.prompt)
        self.fates += zip(*group(self.responses, self.config.rollout.group_size, draw, version), strict=True)
        return [Request(prompt, seed, 1, 1, self.responses.limit) for seed in range(first, len(self.fates))]

    def _abort(self, keys: list[int]) -> None:
        for key in keys:
            self.balancer.abort(key)

    def _run(self, done: Callable[[], bool]) -> None:
        finished = [[] for _ in self.replicas]
        while True:
            for number, (replica, ended) in enumerate(zip(self.replicas, finished, strict=True)):
                load = Load(replica.slots, replica.costs.capacity, replica.used, replica.preemptions, replica.tokens)
                results = {one.key: _tokens(one.length, Score(self.rewards.pop(one.key))) for one in ended}
                for key, result in self.balancer.on_report(Report(number, load, list(results), results)).items():
                    if key in self.scheduler.owners:
                        self._abort(self.scheduler.on_result(key, result))
            if done():
                return
            room = self.balancer.room()
            while room > 0 and (requests := self.scheduler.next_requests()):
                room -= len(requests)
                for key, request in requests.items():
                    self.balancer.submit(key, request)
            for number, commands in self.balancer.assign().items():
                for key in commands.abort:
                    self.replicas[number].remove(key)
                for key, request in commands.add.items():
                    length, self.rewards[key] = self.fates[request.seed]
                    begun = len(request.partial.response_ids) if request.partial else 0
                    self.replicas[number].waiting.append(Response(key, self.responses.prompt, length, begun))
            self.clock += self.tick
            finished = [replica.advance(self.clock) for replica in self.replicas]

    def _sync_weights(self, servers: bool) -> None:
        for number, replica in enumerate(self.replicas):
            replica.empty_cache()
            if not servers:
                unfinished = {one.key: _tokens(one.done) for one in replica.waiting if one.done}
                self.balancer.on_report(Report(number, unfinished=unfinished))
                replica.waiting.clear()
        if not servers:
            self.balancer.requeue()


def _tokens(count: int, score: Score | None = None) -> Completion:
    return Completion(range(count), None, False, score=score)
