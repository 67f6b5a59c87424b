"""Stands between a fleet and any demand, and makes each of the demand's responses out of several turns.

To the fleet every turn is an order of its own, so an episode holds no place in an engine while a tool runs. To the
demand an episode is one response.
"""

import asyncio
import itertools
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from functools import partial

from megatron_dgpo.data.prompts import Prompt
from megatron_dgpo.generation.interface import Completion, Request
from megatron_dgpo.generation.load_balancer import Demand
from megatron_dgpo.generation.messages import Order, Result
from megatron_dgpo.launch.heartbeat import HEARTBEAT
from megatron_dgpo.rollout.agent_loop import Player


@dataclass(eq=False)
class _Episode:
    order: Order
    request: Request
    """Of its latest turn."""
    turn: int = -1
    """That turn's id."""
    sampled: Future[Completion] | None = None
    """The player waits for that turn here, unless it is the first."""
    whole: Future[Completion] | None = None


class Episodes:
    def __init__(self, demand: Demand, player: Player, prompt: Callable[[Order], Prompt]) -> None:
        self.demand, self.player, self.prompt, self.ids = demand, player, prompt, itertools.count()
        self.open: dict[int, _Episode] = {}
        """By the demand's ids."""
        self.generating: dict[int, _Episode] = {}
        """By the ids of their turns."""
        self.fresh: deque[_Episode] = deque()
        # The player's thread changes these three too.
        self.answering, self.answered, self.ended = set[_Episode](), deque[_Episode](), deque[_Episode]()

    def more(self) -> list[Order]:
        """One at a time, so that a later turn never queues behind episodes that have not begun."""
        while self.answered or self.fresh or self._take_more():
            episode = (self.answered or self.fresh).popleft()
            if episode.order.id in self.open:
                episode.turn = next(self.ids)
                self.generating[episode.turn] = episode
                return [Order(episode.turn, episode.request, episode.order.draw)]
        return []

    def hear(self, result: Result) -> None:
        if not (episode := self.generating.pop(result.id, None)):
            return
        self.answering.add(episode)
        if episode.sampled:
            episode.sampled.set_result(result.completion)
            return
        order, generate = episode.order, partial(self._generate, episode)
        episode.whole = self.player.begin(self.prompt(order), order.request, result.completion, generate)
        episode.whole.add_done_callback(lambda _: self.ended.append(episode))

    def unwanted(self) -> list[int]:
        self._pass_on()
        episodes = [episode for key in self.demand.unwanted() if (episode := self.open.pop(key, None))]
        for whole in filter(None, (episode.whole for episode in episodes)):
            whole.cancel()
        return [episode.turn for episode in episodes if self.generating.pop(episode.turn, None)]

    def is_met(self) -> bool:
        self._pass_on()
        return self.demand.is_met()

    def describe(self) -> str:
        return f"{self.demand.describe()}, {len(self.answering)} waiting for tools"

    def _take_more(self) -> bool:
        for order in self.demand.more():
            self.open[order.id] = episode = _Episode(order, order.request)
            self.fresh.append(episode)
        return bool(self.fresh)

    async def _generate(self, episode: _Episode, request: Request) -> Completion:
        episode.request, episode.sampled = request, (sampled := Future[Completion]())
        self.answering.discard(episode)
        self.answered.append(episode)
        return await asyncio.shield(asyncio.wrap_future(sampled))  # `hear` may set it while the episode is given up

    def _pass_on(self) -> None:
        if self.answering:  # each call has a deadline
            HEARTBEAT.beat()
        while self.ended:
            self.answering.discard(episode := self.ended.popleft())
            whole, episode.whole = episode.whole, None  # its callback holds the episode
            if self.open.pop(episode.order.id, None) and whole:
                self.demand.hear(Result(episode.order.id, whole.result()))
