"""The groups that are being generated ahead of training, and the rule that bounds their staleness.

A group's version is the number of steps that the engine's weights had been trained when it began. Step s trains
version s - 1, so the group is s - 1 - version steps stale there. The backlog holds max_staleness + 1 steps' worth of
groups, finished or not. Every drawn prompt is trained on once, dropped by dynamic sampling, or still in the backlog.
"""

import asyncio
from collections.abc import Callable, Coroutine
from dataclasses import dataclass
from typing import Any

from megatron_dgpo.config.schema import Config
from megatron_dgpo.rollout.draws import Draws, Position
from megatron_dgpo.rollout.interface import Collected
from megatron_dgpo.rollout.selection import Selection
from megatron_dgpo.samples import Group


@dataclass
class _Entry:
    version: int
    task: asyncio.Task[None]
    group: Group | None = None


class Backlog:
    """Lives on one event loop."""

    def __init__(
        self,
        play: Callable[[int, int], Coroutine[Any, Any, Group]],
        draws: Draws,
        config: Config,
    ) -> None:
        """`play(draw, version)` generates and scores the group of one drawn prompt."""
        self.play, self.draws, self.config = play, draws, config
        self.per_step, self.settings = config.train.prompts_per_step, config.rollout
        self.entries: dict[int, _Entry] = {}  # by draw, the earliest begun first
        self.version = 0
        self.selection = Selection(config)
        self.changed = asyncio.Event()
        self.failure: Exception | None = None

    async def take(self, step: int) -> Collected:
        """The engine must already hold the weights of version step - 1."""
        self.version, bound = step - 1, self.settings.max_staleness
        expired = [draw for draw, entry in self.entries.items() if self.version - entry.version > bound]
        for draw in expired:
            self.entries.pop(draw).task.cancel()
            self._begin(draw)
        self._fill()
        while (chosen := self._choose()) is None:
            if self.failure:
                raise self.failure
            if self._out_of_rounds() and all(entry.group for entry in self.entries.values()):
                self.selection.check_rewards(step)
                raise self.selection.exhausted(step, self.per_step)
            self.changed.clear()
            await self.changed.wait()

        taken = [self.entries.pop(draw) for draw in chosen]
        staleness = [self.version - entry.version for entry in taken]
        selection, self.selection = self.selection, Selection(self.config)
        selection.check_rewards(step)
        metrics = {
            "rollout/staleness_max": max(staleness),
            "rollout/staleness_mean": sum(staleness) / len(staleness),
            "rollout/groups_restarted": len(expired),
        }
        groups = [entry.group for entry in taken if entry.group]
        return Collected(groups, selection.metrics() | metrics, warning=selection.warning())

    async def position(self) -> Position:
        return self.draws.position(self.entries)

    def _choose(self) -> list[int] | None:
        # Taking the earliest groups, finished or not, means that none can ever outstay the bound.
        in_order = self.settings.at_staleness_bound == "wait"
        chosen = [draw for draw, entry in self.entries.items() if in_order or entry.group][: self.per_step]
        ready = len(chosen) == self.per_step and all(self.entries[draw].group for draw in chosen)
        return chosen if ready and not self.failure else None

    def _out_of_rounds(self) -> bool:
        return self.selection.dropped > (self.settings.max_rounds - 1) * self.per_step

    def _fill(self) -> None:
        while len(self.entries) < (self.settings.max_staleness + 1) * self.per_step:
            self._begin(self.draws.take())

    def _begin(self, draw: int) -> None:
        self.entries[draw] = _Entry(self.version, asyncio.create_task(self._run(draw, self.version)))

    async def _run(self, draw: int, version: int) -> None:
        try:
            group = await self.play(draw, version)
            if self.selection.keeps(group):
                self.entries[draw].group = group
            else:
                del self.entries[draw]
                if not self._out_of_rounds():
                    self._begin(self.draws.take())
        except Exception as error:
            self.failure = self.failure or error
        self.changed.set()
