"""Decides which prompts are drawn and which groups a step gets. It is pure logic, for real and simulated engines.

A group is useful if dynamic sampling keeps it. A step gets the first N useful groups in the order drawn. How far ahead
the scheduler draws, and when each response finishes, change only the cost, so a long response is never disfavoured.
There is one exception: with staleness and `at_staleness_bound: restart`, a step gets the first N to finish.

A group's version is the number of steps that the engine's weights had been trained when it began. Step s trains version
s - 1, so the group is s - 1 - version steps stale there. Every draw is trained on once, dropped by dynamic sampling,
skipped as settled, or still to come.
"""

import itertools
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from megatron_dgpo.config.schema import Config
from megatron_dgpo.data.order import Order
from megatron_dgpo.rollout.draws import Draws, Position
from megatron_dgpo.rollout.engines.interface import Completion, Request
from megatron_dgpo.rollout.interface import Collected
from megatron_dgpo.rollout.keep_rate import KeepRateEstimator
from megatron_dgpo.rollout.selection import Selection
from megatron_dgpo.rollout.settled import SettledProblems
from megatron_dgpo.samples import Group, Sample

MARGIN = 1.5
"""This many standard deviations of useful groups are drawn beyond the need, since a late one holds the step up."""


@dataclass(eq=False)
class _Group:
    draw: int
    skipped: bool = False
    """True if its problem is settled. It is never started, but it keeps its place in the order."""
    version: int | None = None
    """This is None until the group has been started."""
    requests: dict[int, Request] = field(default_factory=dict)
    samples: dict[int, Sample] = field(default_factory=dict)
    useful: bool = False
    """True once two of its rewards differ, or once it has any reward without dynamic sampling."""

    @property
    def finished(self) -> bool:
        return self.skipped or len(self.samples) == len(self.requests) > 0

    @property
    def whole(self) -> Group:
        return [self.samples[key] for key in self.requests]


class Scheduler:
    """Chooses each step's groups. `begin`, `on_result` and `take` return the keys of the responses to abort."""

    def __init__(
        self,
        config: Config,
        requests: Callable[[int, int], list[Request]],
        order: Order,
        margin: float = MARGIN,
        graded: set[str] | None = None,
    ) -> None:
        """`requests(draw, version)` returns the requests of one group. `graded` is the set that `Selection` keeps."""
        self.config, self.requests, self.margin, self.settings = config, requests, margin, config.rollout
        self.needed, self.bound = config.train.prompts_per_step, config.rollout.max_staleness
        self.in_order = not self.bound or self.settings.at_staleness_bound == "wait"
        self.draws, self.keys = Draws(), itertools.count()
        self.settled = SettledProblems(order) if self.settings.skip_settled else None
        self.keep_rate = KeepRateEstimator(self.settings.group_size, self.settings.dynamic_sampling)
        self.open: OrderedDict[int, _Group] = OrderedDict()
        """Holds the groups that are neither kept nor dropped yet, by their draws and in the order drawn."""
        self.owners: dict[int, _Group] = {}
        self.to_start: list[_Group] = []
        self.aborted: list[int] = []
        self.useful = self.skipped = 0
        """These count the open groups that are known to be useful, and those that are skipped."""
        self.step, self.collecting, self.restarted = 0, False, 0
        self.chosen: list[_Group] = []
        self.selection, self.reward_seconds = Selection(config, graded), 0.0

    def begin(self, step: int) -> list[int]:
        """Starts a step. The engine must hold the weights of version step - 1."""
        self.step, self.collecting, self.restarted = step, True, 0
        self.keep_rate.fade()
        self._restart_stale(step)
        self._settle(list(self.open.values()))
        return self._take_aborted()

    def next_requests(self) -> dict[int, Request]:
        """Starts one more group and returns its requests by key, or an empty dict if enough groups are in flight."""
        if not self.to_start and not self._wants_another():
            return {}
        while not self.to_start:
            self._open(self.draws.take())
        return self._start(self.to_start.pop(0))

    def on_result(self, key: int, response: Completion) -> list[int]:
        group = self.owners.pop(key)
        assert response.score is not None
        self.reward_seconds += response.score.seconds
        sample = response.sample(group.requests[key], response.score)
        self._count(group, -1)
        if not group.useful:
            differs = self.selection.differs(sample, group.samples.values())
            self.keep_rate.observe(len(group.samples), differs)
            group.useful = differs or not self.settings.dynamic_sampling
        group.samples[key] = sample
        self._count(group, 1)
        self._settle([group])
        return self._take_aborted()

    def is_done(self) -> bool:
        return len(self.chosen) == self.needed

    def describe(self) -> str:
        kept = min(self.needed, len(self.chosen) + self.useful)
        return f"{kept} of {self.needed} groups kept ({len(self.chosen)} final), {self.selection.dropped} dropped"

    def take(self) -> tuple[Collected, list[int]]:
        """Ends a finished step. Returns its groups with their metrics, and the keys of the responses to abort."""
        chosen, selection = self.chosen, self.selection
        self.chosen, self.selection, self.collecting = [], selection.for_next_step(), False
        selection.check_rewards(self.step)
        metrics = selection.metrics() | {"time/reward": self.reward_seconds}
        self.reward_seconds = 0.0
        if self.bound:
            staleness = [self.step - 1 - (group.version or 0) for group in chosen]
            metrics |= {
                "rollout/staleness_max": max(staleness),
                "rollout/staleness_mean": sum(staleness) / len(staleness),
                "rollout/groups_restarted": self.restarted,
            }
        if self.settled:
            metrics |= self.settled.end_step(selection.accuracy)
            if self.in_order:
                self._review_skips()
        if self.in_order:  # the open groups come first in the next step, so those too stale for it restart now
            self._restart_stale(self.step + 1)
        groups, draws = [selection.marked(group.whole) for group in chosen], [group.draw for group in chosen]
        return Collected(groups, metrics, selection.warning(), draws), self._take_aborted()

    def position(self) -> Position:
        position = self.draws.position(self.open)
        if self.settled:
            position["settled"] = self.settled.history
        return position

    def seek(self, position: Position) -> None:
        self.draws.seek(position)
        if self.settled and "settled" in position:
            self.settled.history = position["settled"]

    def _wants_another(self) -> bool:
        groups = self.selection.groups + len(self.open) - self.skipped
        if groups >= (self.settings.max_rounds + self.bound) * self.needed:
            return False
        mean, deviation = self.keep_rate.expected()
        certain = len(self.chosen) + self.useful
        mean += certain
        # Once enough groups are certain, `_settle` would abort another at the next result, whatever the margin says.
        if max(certain, mean - self.margin * deviation) < self.needed - 1e-9:
            return True
        # Draw ahead for later steps, but only as many groups as those can be expected to take before they are stale.
        steps = self.bound + self.collecting
        return (
            self.bound > 0
            and mean + self.margin * deviation + self.keep_rate.chances()[0] <= steps * self.needed + 1e-9
        )

    def _take_aborted(self) -> list[int]:
        aborted, self.aborted = self.aborted, []
        return aborted

    def _skips(self, draw: int) -> bool:
        return self.settled is not None and self.settled.skips(draw)

    def _open(self, draw: int) -> None:
        """Creates a group for the draw. If the draw has a group already, that is aborted and replaced in place."""
        if old := self.open.get(draw):
            self._forget(old)
        self.open[draw] = group = _Group(draw, self._skips(draw))
        self._count(group, 1)
        if not group.skipped:
            self.to_start.append(group)
        elif not self.in_order:
            self._keep_or_drop(group)

    def _review_skips(self) -> None:
        """Applies the latest `skip_settled` history to the open draws, so that their timing does not matter."""
        for group in list(self.open.values()):
            if group.skipped != self._skips(group.draw):
                self._open(group.draw)

    def _start(self, group: _Group) -> dict[int, Request]:
        group.version = self.step - 1
        requests = self.requests(group.draw, group.version)
        group.requests = {next(self.keys): replace(request, draw=group.draw) for request in requests}
        self.owners |= dict.fromkeys(group.requests, group)
        return group.requests

    def _count(self, group: _Group, sign: int) -> None:
        if group.skipped:
            self.skipped += sign
        elif group.useful:
            self.useful += sign
        else:
            self.keep_rate.undecided[len(group.samples)] += sign

    def _forget(self, group: _Group) -> None:
        self._count(group, -1)
        if group in self.to_start:
            self.to_start.remove(group)
        self.aborted += [key for key in group.requests if self.owners.pop(key, None)]

    def _restart_stale(self, step: int) -> None:
        """Restarts the groups that would be too stale for `step`."""
        for group in list(self.open.values()):
            dropped = group.finished and not group.useful
            if group.version is not None and step - 1 - group.version > self.bound and not dropped:
                self._restart(group)

    def _restart(self, old: _Group) -> None:
        """Starts a stale group again. If groups are taken in order, it keeps its place; otherwise it goes last."""
        if not self.in_order:
            self.open.move_to_end(old.draw)
            self.restarted += 1
        self._open(old.draw)

    def _settle(self, changed: list[_Group]) -> None:
        """Keeps or drops the finished groups that are next in line, and aborts those that no step can need now."""
        if self.collecting and self.in_order:
            while self.open and not self.is_done():
                first = next(iter(self.open.values()))
                if not first.finished:
                    break
                self._keep_or_drop(first)
        elif self.collecting:
            for group in changed:
                if group.finished and not self.is_done():
                    self._keep_or_drop(group)
        while self.open and not self.bound:
            last = next(reversed(self.open.values()))
            if len(self.chosen) + self.useful - last.useful < self.needed:
                break
            self._forget(self.open.pop(last.draw))
            self.draws.give_back(last.draw)

    def _keep_or_drop(self, group: _Group) -> None:
        self._forget(self.open.pop(group.draw))
        if self.settled and group.skipped:
            self.settled.count_skipped(group.draw)
            return
        if kept := self.selection.keeps(group.whole):
            self.chosen.append(group)
        if self.settled:
            self.settled.observe(group.draw, group.whole, kept)
        rounds, rest = divmod(self.selection.groups, self.needed)
        if not rest and not self.is_done():
            self.selection.check_rewards(self.step)
            if rounds >= self.settings.max_rounds:
                raise self.selection.exhausted(self.step, self.needed)
