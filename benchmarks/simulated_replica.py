"""A vLLM replica in simulated time, at the costs of `training.planning.generation_time.Decoder`.

Like vLLM, it admits a response while the cache has room for what it holds now. When the cache is full it preempts the
newest, and later computes it again.
"""

import heapq
import math
from collections import deque
from dataclasses import dataclass

from megatron_dgpo.training.planning.generation_time import Decoder

_BLOCK = 16


@dataclass(eq=False)
class Response:
    key: int
    prompt: int
    length: int
    done: int = 0
    """It had this many tokens when it was last admitted, at the replica's decode step `since`."""
    since: int = 0


class SimulatedReplica:
    def __init__(self, costs: Decoder, slots: int) -> None:
        self.costs, self.slots = costs, slots
        self.waiting: deque[Response] = deque()
        self.running: dict[int, Response] = {}
        self.ends: list[tuple[int, int]] = []
        self.clock, self.step, self.used, self.tokens, self.preemptions = 0.0, 0, 0, 0, 0

    def remove(self, key: int) -> Response | None:
        if response := self.running.pop(key, None):
            response.done += self.step - response.since
            self.used -= response.prompt + response.done
            return response
        response = next((one for one in self.waiting if one.key == key), None)
        if response:
            self.waiting.remove(response)
        return response

    def empty_cache(self) -> None:
        self.waiting.extendleft([self.remove(key) for key in reversed(list(self.running))])

    def advance(self, until: float = math.inf) -> list[Response]:
        """Runs until the given time, or until the replica is idle, and returns the responses that have finished."""
        finished, costs = [], self.costs
        while self.clock < until and self._admit():
            while self._end_of(self.ends[0][1]) != self.ends[0][0]:
                heapq.heappop(self.ends)
            batch = len(self.running)
            first, growth = costs.overhead + max(costs.weights, batch * costs.token), costs.cached * batch
            first += costs.cached * self.used
            steps = min(self.ends[0][0] - self.step, (costs.capacity - self.used) // batch)
            if until < math.inf:
                steps = min(steps, max(1, int((until - self.clock) / first)))
            self.clock += steps * (first + growth * (steps - 1) / 2)
            self.step += steps
            self.used += steps * batch
            self.tokens += steps * batch
            while self.ends and self.ends[0][0] <= self.step:
                end, key = heapq.heappop(self.ends)
                if self._end_of(key) == end:
                    finished.append(self.remove(key))
        if until < math.inf:
            self.clock = max(self.clock, until)
        return finished

    def _end_of(self, key: int) -> int | None:
        one = self.running.get(key)
        return one and one.since + one.length - one.done

    def _admit(self) -> bool:
        while self.waiting and len(self.running) < self.slots:
            held = self.waiting[0].prompt + self.waiting[0].done
            if self.used + held + _BLOCK * (len(self.running) + 1) > self.costs.capacity:
                break
            one = self.waiting.popleft()
            one.since, self.running[one.key] = self.step, one
            self.used += held
            self.clock += self.costs.prefill(held)
            heapq.heappush(self.ends, (self._end_of(one.key), one.key))
        while self.used + _BLOCK * len(self.running) > self.costs.capacity:
            self.waiting.appendleft(self.remove(next(reversed(self.running))))
            self.preemptions += 1
        return bool(self.running)
