"""Decides which replica or server gets which request, and when. It turns reports into commands, and does no I/O.

Requests wait here, in one queue, and go to the replica that has the fewest. A replica gets only as many as its KV cache
can be expected to hold, since a preempted response must be computed again. For the same reason a response's next turn
goes to the replica that ran its previous turn, unless that replica is 10% or more over its limit.

A long prompt's group is kept on few replicas, since a replica's prefix cache computes the prompt once for all the
responses that it gets. The longer the prompt is relative to the responses, the more imbalance is accepted for this.
"""

import heapq
import math
from collections import OrderedDict, defaultdict
from dataclasses import replace

import numpy as np

from megatron_dgpo.rollout.engines.interface import Completion, Load, Request
from megatron_dgpo.rollout.engines.messages import Commands, Report
from megatron_dgpo.samples import TokenIds

_FILL = 0.85  # the share of the KV cache to fill at the expected lengths; the rest allows for their variance
_FULL = 0.95  # once this share of the KV cache is in use, the replica gets no more requests
_AFFINITY = 1.1  # a request may exceed a replica's limit by this factor, if that replica has its prompt cached
_LEAD_PREFILLS = 4  # to keep a group, a replica may get ahead by as many response tokens as this many prompts have
_BLOCK = 16  # vLLM's prefix cache holds only whole blocks, of this many tokens on CUDA


class LoadBalancer:
    def __init__(self) -> None:
        self.requests: dict[int, Request] = {}
        """These requests are still wanted, and have no result yet."""
        self.queue: OrderedDict[int, None] = OrderedDict()
        self.running: dict[int, int] = {}
        """Maps each request that is in an engine to its replica."""
        self.counts: dict[int, int] = defaultdict(int)
        self.loads: dict[int, Load] = {}
        self.commands: dict[int, Commands] = defaultdict(Commands)
        self.cached_tokens: float | None = None
        """Estimates how many tokens of KV cache a running response holds, on average over its decode steps."""
        self.response_tokens: float | None = None
        """Estimates the mean length of a response."""
        self.last: tuple[TokenIds, int] | None = None
        """This is the prompt of the latest first turn and its replica. A group's requests share one array of ids."""
        self.finished, self.decode_steps, self.token_steps = 0, 0, 0.0

    def submit(self, key: int, request: Request) -> None:
        self.requests[key], self.queue[key] = request, None
        self.response_tokens = self.response_tokens or request.max_tokens / 4  # a first guess
        self.cached_tokens = self.cached_tokens or len(request.prompt_ids) + self.response_tokens

    def abort(self, key: int) -> None:
        """Cancels a queued or running request, and does nothing if it has already finished."""
        self.requests.pop(key, None)
        self.queue.pop(key, None)
        if (replica := self._release(key)) is not None:
            self.commands[replica].abort.append(key)

    def on_report(self, report: Report) -> dict[int, Completion]:
        """Applies a replica's report, requeues its failed requests, and returns the results that were not aborted."""
        if report.load:
            self.loads[report.replica] = report.load
        for key in (*report.left, *report.failed):
            self._release(key)
        for key in report.failed:
            self.last = None  # otherwise the request would follow its group back to the replica that failed it
            if key in self.requests:
                self.submit(key, replace(self.requests[key], replica=None))
        for key, part in report.unfinished.items():
            if key in self.requests:
                self.requests[key] = replace(self.requests[key], partial=part)
        results = {key: result for key, result in report.results.items() if key in self.requests}
        for key, result in results.items():
            prompt, length = len(self.requests.pop(key).prompt_ids), len(result.response_ids)
            self.finished, self.decode_steps = self.finished + 1, self.decode_steps + length
            self.token_steps += length * (prompt + length / 2)
        return results

    def room(self) -> int:
        """Returns how many more requests could start now."""
        free = (math.ceil(limit) - self.counts[replica] for replica, limit in self._limits().items())
        return sum(max(0, slots) for slots in free) - len(self.queue)

    def assign(self) -> dict[int, Commands]:
        """Hands out as many waiting requests as fit. Returns the commands of each replica that has any."""
        commands, self.commands, limits = self.commands, defaultdict(Commands), self._limits()
        emptiest = sorted((self.counts[replica], replica) for replica in limits)
        crowded = bool(self.queue) and self.room() < 0  # only then is it no loss if a request waits inside an engine
        while emptiest and self.queue:
            count, replica = heapq.heappop(emptiest)
            if count >= limits[replica]:
                continue
            # If the counts differ, the replica has got a request out of turn meanwhile, and must queue again.
            if count == self.counts[replica]:
                key, _ = self.queue.popitem(last=False)
                request = self.requests[key]
                first_turn = request.replica is None
                own = self._replica_of_group(request, count) if first_turn else request.replica
                slack = _AFFINITY if crowded or not first_turn else 1
                chosen = own if own in limits and self.counts[own] < slack * limits[own] else replica
                commands[chosen].add[key], self.running[key] = request, chosen
                self.counts[chosen] += 1
                if first_turn:
                    self.last = request.prompt_ids, chosen
            heapq.heappush(emptiest, (self.counts[replica], replica))
        return commands

    def requeue(self) -> None:
        """Queues the unfinished requests again, to continue where they stopped. Call it once the engines are empty."""
        self.requests = {key: replace(request, replica=None) for key, request in self.requests.items()}
        self.queue, self.last = OrderedDict.fromkeys(self.requests), None
        for state in (self.running, self.counts, self.commands):
            state.clear()

    def end_step(self) -> None:
        """Updates the length estimates. It needs a whole step's responses, because the short ones finish first."""
        if self.decode_steps:
            self.cached_tokens = self.token_steps / self.decode_steps
            self.response_tokens = self.decode_steps / self.finished
        self.finished, self.decode_steps, self.token_steps = 0, 0, 0

    def total_load(self) -> Load:
        return Load(*map(sum, zip(Load(0), *self.loads.values(), strict=True)))

    def _replica_of_group(self, request: Request, fewest: int) -> int | None:
        """Returns the replica that has just got the same prompt, or None if its extra load outweighs the cache hit."""
        if self.last is None or not self.response_tokens:
            return None
        if self.last[0] is not request.prompt_ids and not np.array_equal(self.last[0], request.prompt_ids):
            return None
        replica, shared = self.last[1], (len(request.prompt_ids) - 1) // _BLOCK * _BLOCK
        lead = _LEAD_PREFILLS * shared / self.response_tokens
        return replica if lead > 1 and self.counts[replica] < fewest + lead else None

    def _limits(self) -> dict[int, float]:
        """Returns the maximum number of requests for each replica, omitting replicas whose KV cache is nearly full."""

        def limit(load: Load) -> float:
            if not load.capacity or not self.cached_tokens:
                return load.slots
            return min(load.slots, max(1, _FILL * load.capacity / self.cached_tokens))

        return {n: limit(load) for n, load in self.loads.items() if load.used <= _FULL * (load.capacity or load.used)}

    def _release(self, key: int) -> int | None:
        if (replica := self.running.pop(key, None)) is not None:
            self.counts[replica] -= 1
        return replica
