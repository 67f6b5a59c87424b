"""Rollouts from an engine: the scheduler's demand, the engine's fleet and the reward, put together."""

from concurrent.futures import Future
from dataclasses import replace
from itertools import pairwise

from megatron_dgpo.config.schema import Config
from megatron_dgpo.data.prompts import Prompt
from megatron_dgpo.data.task import Task
from megatron_dgpo.generation.episodes import Episodes
from megatron_dgpo.generation.interface import Completion, Request
from megatron_dgpo.generation.load_balancer import Demand
from megatron_dgpo.generation.messages import Order
from megatron_dgpo.generation.requests import TRAINING, make_requests
from megatron_dgpo.generation.weight_sync import WeightSync
from megatron_dgpo.launch.heartbeat import HEARTBEAT
from megatron_dgpo.rewards.scoring import Scorer
from megatron_dgpo.rollout.agent_loop import Player
from megatron_dgpo.rollout.draws import Position, draw_prompt
from megatron_dgpo.rollout.interface import Collected
from megatron_dgpo.rollout.scheduler import Scheduler
from megatron_dgpo.rollout.scored_here import ScoredHere
from megatron_dgpo.samples import Score

_PART_BYTES = 2**28


class LiveRollouts:
    def __init__(
        self, config: Config, task: Task, weight_sync: WeightSync, scorer: Scorer | None, player: Player | None = None
    ) -> None:
        """A rank that never gets a response needs no scorer. Only rank 0's scheduler and player are used."""
        self.config, self.task, self.weight_sync, self.scorer, self.world = (
            config,
            task,
            weight_sync,
            scorer,
            weight_sync.world,
        )
        self.scheduler = Scheduler(config, self._requests)
        self.trained, carry = 0, config.rollout.max_staleness > 0
        if task.is_scored_on_rank_0:
            demand: Demand = ScoredHere(self.scheduler, self._score, task.needs.groups)
            demand = Episodes(demand, player, lambda order: self._prompt(order.draw)) if player else demand
            self.fleet = weight_sync.engine.fleet(demand, None, carry)
        else:
            self.fleet = weight_sync.engine.fleet(
                self.scheduler, lambda order, done: self._score([order], [done]), carry
            )

    def collect(self, step: int) -> Collected:
        self.trained = step - 1
        with self.weight_sync.serving():
            with self.fleet.lock:
                self.scheduler.begin(step)
            metrics = self.fleet.run()
        with self.fleet.lock:
            taken = self.scheduler.take() if self.world.rank == 0 else None
            if not self.fleet.carry:  # the engines are empty, but surplus episodes would hold their environments
                self.fleet.balancer.give_up()
        return self._shared(taken and replace(taken, metrics=taken.metrics | metrics))

    def position(self) -> Position:
        with self.fleet.lock:
            return self.scheduler.position()

    def seek(self, position: Position) -> None:
        self.scheduler.draws.seek(position)

    def _shared(self, taken: Collected | None) -> Collected:
        """Rank 0's, on every rank. In parts, since a rank holds three copies of what it is receiving."""
        groups = taken.groups if taken else []
        size = sum(sample.nbytes for group in groups for sample in group)
        first = (replace(taken, groups=[]), 1 + size // _PART_BYTES) if taken else None
        outline, parts = self.world.broadcast(first)
        for start, end in pairwise(len(groups) * part // parts for part in range(parts + 1)):
            HEARTBEAT.beat()
            outline.groups.extend(self.world.broadcast(groups[start:end]))
        return outline

    def _prompt(self, draw: int | None) -> Prompt:
        assert draw is not None
        return draw_prompt(self.task.train, self.config.seed, draw)

    def _requests(self, draw: int, version: int) -> list[Request]:
        rollout = self.config.rollout
        key = (TRAINING, draw, version) if rollout.max_staleness else (TRAINING, draw)
        return make_requests(self.config, key, self._prompt(draw), rollout.group_size, rollout)

    def _score(self, orders: list[Order], completions: list[Completion]) -> Future[list[Score]]:
        assert self.scorer is not None
        prompt, progress = self._prompt(orders[0].draw), (self.trained, self.config.train.steps)
        cases = (
            self.task.case(prompt, done.response_ids, done.truncated, done.mask, done.episode) for done in completions
        )
        return self.scorer.submit(*(case._replace(progress=progress) for case in cases))
