"""Scoring on rank 0: for a reward that takes a batch, and for episodes, whose turns come together only there."""

from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, field, replace

from megatron_dgpo.generation.interface import Completion
from megatron_dgpo.generation.load_balancer import Demand
from megatron_dgpo.generation.messages import Order, Result
from megatron_dgpo.launch.heartbeat import HEARTBEAT
from megatron_dgpo.samples import Score


@dataclass(eq=False)
class _Group:
    orders: list[Order]
    results: dict[int, Result] = field(default_factory=dict)


class ScoredHere:
    """Stands between a fleet with no judge and a demand whose `more` gives one group."""

    def __init__(
        self, demand: Demand, judge: Callable[[list[Order], list[Completion]], Future[list[Score]]], together: bool
    ) -> None:
        """With `together`, a group's responses are scored at once."""
        self.demand, self.judge, self.together = demand, judge, together
        self.owners: dict[int, _Group] = {}
        self.scoring: dict[_Group, Future[list[Score]]] = {}

    def more(self) -> list[Order]:
        group = _Group(self.demand.more())
        self.owners |= {order.id: group if self.together else _Group([order]) for order in group.orders}
        return group.orders

    def hear(self, result: Result) -> None:
        if group := self.owners.pop(result.id, None):
            group.results[result.id] = result
            if len(group.results) == len(group.orders):
                self.scoring[group] = self.judge(
                    group.orders, [group.results[one.id].completion for one in group.orders]
                )

    def unwanted(self) -> list[int]:
        self._pass_on()
        given_up = set(self.demand.unwanted())
        for key in given_up:
            self.owners.pop(key, None)
        for group in [group for group in self.scoring if group.orders[0].id in given_up]:
            self.scoring.pop(group).cancel()
        return sorted(given_up)

    def is_met(self) -> bool:
        self._pass_on()
        return self.demand.is_met()

    def describe(self) -> str:
        return f"{self.demand.describe()}, {len(self.scoring)} being scored"

    def _pass_on(self) -> None:
        if self.scoring and not self.demand.is_met():  # each call has a deadline
            HEARTBEAT.beat()
        for group in [group for group, scores in self.scoring.items() if scores.done()]:
            for order, score in zip(group.orders, self.scoring.pop(group).result(), strict=True):
                self.demand.hear(replace(group.results[order.id], score=score))
