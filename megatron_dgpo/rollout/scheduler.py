"""Which prompts are drawn, and which groups a step gets. Pure logic, for every engine, real or simulated.

A step gets the first N useful groups in the order drawn. How far ahead the scheduler draws, and when each response
finishes, change only the cost, so a long response is never disfavoured. The one exception is asked for by name: with
staleness and `at_staleness_bound: restart`, a step gets the first N to finish.

A group's version is the number of steps that the engine's weights had been trained when it began. Step s trains version
s - 1, so the group is s - 1 - version steps stale there. Every draw is trained on once, dropped by dynamic sampling,
or still to come.
"""

import itertools
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, field

from megatron_dgpo.config.schema import Config
from megatron_dgpo.generation.interface import Request
from megatron_dgpo.generation.messages import Order, Result
from megatron_dgpo.rollout.draws import Draws, Position
from megatron_dgpo.rollout.interface import Collected
from megatron_dgpo.rollout.odds import Odds
from megatron_dgpo.rollout.selection import Selection, scored
from megatron_dgpo.samples import Group, Sample

MARGIN = 1.5
"""Standard deviations of useful groups that are drawn beyond the need. One drawn too late holds the step up."""


@dataclass(eq=False)
class _Group:
    draw: int
    version: int | None = None
    """None until it is begun."""
    orders: list[Order] = field(default_factory=list)
    samples: dict[int, Sample] = field(default_factory=dict)
    useful: bool = False
    """Known to be."""

    @property
    def finished(self) -> bool:
        return len(self.samples) == len(self.orders) > 0

    @property
    def whole(self) -> Group:
        return [self.samples[order.id] for order in self.orders]


class Scheduler:
    def __init__(self, config: Config, requests: Callable[[int, int], list[Request]], margin: float = MARGIN) -> None:
        """`requests(draw, version)` are those of one group."""
        self.config, self.requests, self.margin, self.settings = config, requests, margin, config.rollout
        self.needed, self.bound = config.train.prompts_per_step, config.rollout.max_staleness
        self.in_order = not self.bound or self.settings.at_staleness_bound == "wait"
        self.draws, self.ids = Draws(), itertools.count()
        self.odds = Odds(self.settings.group_size, self.settings.dynamic_sampling)
        self.open: OrderedDict[int, _Group] = OrderedDict()
        """By draw, in the order drawn."""
        self.owners: dict[int, _Group] = {}
        self.again: list[_Group] = []
        self.given_up: list[int] = []
        self.useful = 0
        """Open groups that are known to be."""
        self.step, self.collecting, self.restarted = 0, False, 0
        self.chosen: list[_Group] = []
        self.selection = Selection(config)

    def begin(self, step: int) -> None:
        """The engine must hold the weights of version step - 1."""
        self.step, self.collecting, self.restarted = step, True, 0
        self.odds.fade()
        self._renew(step)
        self._settle(list(self.open.values()))

    def more(self) -> list[Order]:
        if self.again:
            return self._start(self.again.pop(0))
        if not self._wants_another():
            return []
        group = _Group(self.draws.take())
        self.open[group.draw] = group
        self._count(group, 1)
        return self._start(group)

    def hear(self, result: Result) -> None:
        if (group := self.owners.pop(result.id, None)) is None:
            return
        assert result.score is not None
        sample = result.completion.sample(group.orders[0].request, result.score)
        self._count(group, -1)
        if not group.useful:
            differs = any(abs(other.reward - sample.reward) > 0 for other in group.samples.values())  # false of NaN
            self.odds.observe(len(group.samples), differs)
            group.useful = differs or not self.settings.dynamic_sampling
        group.samples[result.id] = sample
        self._count(group, 1)
        self._settle([group])

    def unwanted(self) -> list[int]:
        given_up, self.given_up = self.given_up, []
        return given_up

    def is_met(self) -> bool:
        return len(self.chosen) == self.needed

    def describe(self) -> str:
        kept = min(self.needed, len(self.chosen) + self.useful)
        return f"{kept} of {self.needed} groups kept ({len(self.chosen)} final), {self.selection.dropped} dropped"

    def take(self) -> Collected:
        """Once the step's need is met."""
        chosen, selection = self.chosen, self.selection
        self.chosen, self.selection, self.collecting = [], Selection(self.config), False
        selection.check_rewards(self.step)
        metrics = selection.metrics()
        if self.bound:
            staleness = [self.step - 1 - (group.version or 0) for group in chosen]
            metrics |= {
                "rollout/staleness_max": max(staleness),
                "rollout/staleness_mean": sum(staleness) / len(staleness),
                "rollout/groups_restarted": self.restarted,
            }
        if self.in_order:  # what is left over heads the next step, which would otherwise wait for all of it
            self._renew(self.step + 1)
        return Collected([scored(group.whole) for group in chosen], metrics, selection.warning())

    def position(self) -> Position:
        return self.draws.position(self.open)

    def _wants_another(self) -> bool:
        if self.selection.groups + len(self.open) >= (self.settings.max_rounds + self.bound) * self.needed:
            return False
        mean, deviation = self.odds.expected()
        certain = len(self.chosen) + self.useful
        mean += certain
        # Once enough groups are certain, `_settle` would abort another at the next result, whatever the margin says.
        if max(certain, mean - self.margin * deviation) < self.needed - 1e-9:
            return True
        # Ahead, for later steps: only as many as those can be expected to take before they are too old.
        steps = self.bound + self.collecting
        return self.bound > 0 and mean + self.margin * deviation + self.odds.chances()[0] <= steps * self.needed + 1e-9

    def _start(self, group: _Group) -> list[Order]:
        group.version = self.step - 1
        group.orders = [Order(next(self.ids), one, group.draw) for one in self.requests(group.draw, group.version)]
        self.owners |= dict.fromkeys((order.id for order in group.orders), group)
        return group.orders

    def _count(self, group: _Group, sign: int) -> None:
        if group.useful:
            self.useful += sign
        else:
            self.odds.undecided[len(group.samples)] += sign

    def _forget(self, group: _Group) -> None:
        self._count(group, -1)
        self.given_up += [order.id for order in group.orders if self.owners.pop(order.id, None)]

    def _renew(self, step: int) -> None:
        """Those that would be too old for `step`."""
        for group in list(self.open.values()):
            dropped = group.finished and not group.useful
            if group.version is not None and step - 1 - group.version > self.bound and not dropped:
                self._begin_again(group)

    def _begin_again(self, old: _Group) -> None:
        """In order, only a group that was drawn too far ahead gets too old, which has nothing to do with its length."""
        self._forget(old)
        self.open[old.draw] = group = _Group(old.draw)
        self._count(group, 1)
        self.again.append(group)
        if not self.in_order:
            self.open.move_to_end(old.draw)
            self.restarted += 1

    def _settle(self, changed: list[_Group]) -> None:
        """Judge the finished groups whose turn it is, and give up those that no step can need now."""
        candidates = iter(lambda: next(iter(self.open.values()), None), None) if self.in_order else changed
        for group in candidates if self.collecting else ():
            if self.is_met() or (self.in_order and not group.finished):
                break
            if group.finished:
                self._judge(group)
        while self.open and not self.bound:
            last = next(reversed(self.open.values()))
            if len(self.chosen) + self.useful - last.useful < self.needed:
                break
            self._forget(self.open.pop(last.draw))
            self.draws.give_back(last.draw)

    def _judge(self, group: _Group) -> None:
        self._forget(self.open.pop(group.draw))
        if self.selection.keeps(group.whole):
            self.chosen.append(group)
        rounds, rest = divmod(self.selection.groups, self.needed)
        if not rest and not self.is_met():
            self.selection.check_rewards(self.step)
            if rounds >= self.settings.max_rounds:
                raise self.selection.exhausted(self.step, self.needed)
