"""Which replica gets which response, and when. Pure logic: reports in, orders out.

Responses wait here, in one queue, and go to whichever replica has the most room. A replica gets as many at once as its
cache can be expected to hold, since a response that is preempted must be computed again. For the same reason
an episode's next turn goes to the replica that had its last one, unless that is well past its share.
"""

import heapq
from collections import defaultdict, deque
from collections.abc import Iterable
from dataclasses import replace
from typing import Protocol

from megatron_dgpo.generation.interface import Load
from megatron_dgpo.generation.messages import Order, Orders, Report, Result

_FILL = 0.85  # of the cache, at the expected lengths; the rest is for their variance
_FULL = 0.95  # of the cache in use: whatever was expected, no more is admitted
_HOMECOMING = 1.1  # of a replica's limit: the place that a turn left has usually been filled by the time the next comes


class Demand(Protocol):
    """Decides which responses are wanted."""

    def more(self) -> list[Order]:
        """Asked only when a replica has room, so that the decision is as late as it can be."""

    def hear(self, result: Result) -> None: ...

    def unwanted(self) -> list[int]:
        """The ids given up since the last call."""

    def is_met(self) -> bool: ...

    def describe(self) -> str: ...


class LoadBalancer:
    def __init__(self, demand: Demand) -> None:
        self.demand = demand
        self.waiting: deque[Order] = deque()
        self.live: dict[int, Order] = {}
        """Wanted, and with no result yet."""
        self.places: dict[int, int] = {}
        """The replica of each response that is in an engine."""
        self.counts: dict[int, int] = defaultdict(int)
        self.loads: dict[int, Load] = {}
        self.done = 0
        self.tokens = self.token_turns = 0.0  # of finished responses; their ratio is the cache that a running one holds
        self.held: float | None = None

    def hear(self, report: Report) -> None:
        if report.load:
            self.loads[report.replica] = report.load
        for key in report.left:
            self._vacate(key)
        for result in report.results:
            if order := self.live.pop(result.id, None):
                length = len(result.completion.response_ids)
                self.done, self.tokens = self.done + 1, self.tokens + length
                self.token_turns += length * (len(order.request.prompt_ids) + length / 2)
                self.demand.hear(result)
        for key, part in report.unfinished.items():
            if order := self.live.get(key):
                self.live[key] = replace(order, request=replace(order.request, begun=part))

    def give_up(self) -> dict[int, Orders]:
        """What the demand no longer wants, for each replica that is still at work on any of it."""
        orders: dict[int, Orders] = defaultdict(Orders)
        for key in self.demand.unwanted():
            self.live.pop(key, None)
            if (replica := self._vacate(key)) is not None:
                orders[replica].abort.append(key)
        return orders

    def orders(self) -> dict[int, Orders]:
        """For each replica that has any."""
        orders = self.give_up()
        limits = {n: self._limit(x) for n, x in self.loads.items() if x.used <= _FULL * (x.capacity or x.used)}
        emptiest = [(self.counts[n], n) for n in limits]
        heapq.heapify(emptiest)
        while emptiest:
            count, replica = heapq.heappop(emptiest)
            if count >= limits[replica]:
                continue
            if count == self.counts[replica]:  # or a turn has come home to it since
                if not (order := self._next()):
                    break
                home = order.request.home
                place = home if home in limits and self.counts[home] < _HOMECOMING * limits[home] else replica
                orders[place].add.append(order)
                self.places[order.id] = place
                self.counts[place] += 1
            heapq.heappush(emptiest, (self.counts[replica], replica))
        return orders

    def requeue(self) -> None:
        """The engines have been emptied. What is still wanted goes first next time, from where it had got to."""
        self.waiting = deque(replace(one, request=replace(one.request, home=None)) for one in self.live.values())
        self.places.clear()
        self.counts.clear()

    def begin_step(self) -> None:
        """Lengths are learnt from whole steps: within one, the short responses come first."""
        if self.tokens:
            self.held = self.token_turns / self.tokens
        self.done, self.tokens, self.token_turns = 0, 0, 0

    def total(self) -> Load:
        return Load(*map(sum, zip(Load(0), *self.loads.values(), strict=True)))

    def _limit(self, load: Load) -> float:
        if not load.capacity or not self.held:
            return load.slots
        return min(load.slots, max(1, _FILL * load.capacity / self.held))

    def _next(self) -> Order | None:
        while self.waiting or self._enqueue(self.demand.more()):
            if (order := self.waiting.popleft()).id in self.live:
                return order
        return None

    def _enqueue(self, orders: Iterable[Order]) -> bool:
        for order in orders:
            self.live[order.id] = order
            self.waiting.append(order)
            self.held = self.held or len(order.request.prompt_ids) + order.request.max_tokens / 4  # a first guess
        return bool(self.waiting)

    def _vacate(self, key: int) -> int | None:
        if (replica := self.places.pop(key, None)) is not None:
            self.counts[replica] -= 1
        return replica
