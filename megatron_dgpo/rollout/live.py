"""A training step's rollouts: the scheduler chooses the prompts, and the agent loop generates and scores them."""

from concurrent.futures import Future
from dataclasses import replace
from functools import partial
from itertools import pairwise

from megatron_dgpo.config.schema import Config
from megatron_dgpo.data.prompts import Prompt
from megatron_dgpo.data.task import Task
from megatron_dgpo.rewards.scoring import Scorers
from megatron_dgpo.rollout.agent_loop import AgentLoop
from megatron_dgpo.rollout.draws import Position
from megatron_dgpo.rollout.engines.interface import Completion, Request
from megatron_dgpo.rollout.engines.manager import Generate, Workload
from megatron_dgpo.rollout.interface import Collected
from megatron_dgpo.rollout.requests import TRAINING, make_requests
from megatron_dgpo.rollout.response_scorer import ResponseScorer
from megatron_dgpo.rollout.scheduler import Scheduler
from megatron_dgpo.rollout.weight_sync import WeightSync
from megatron_dgpo.runtime.heartbeat import HEARTBEAT
from megatron_dgpo.samples import Score

_PART_BYTES = 2**28


class LiveRollouts:
    def __init__(
        self, config: Config, task: Task, weight_sync: WeightSync, scorers: Scorers | None, agent_loop: AgentLoop
    ) -> None:
        """A rank that scores no response needs no scorers. Only rank 0's scheduler and agent loop are used."""
        self.config, self.task, self.weight_sync, self.world = config, task, weight_sync, weight_sync.world
        self.scorer = ResponseScorer(task, scorers, config.train.steps) if scorers else None
        self.agent_loop, self.loop = agent_loop, weight_sync.engine.loop
        self.scheduler = Scheduler(config, self._requests, task.order, graded=scorers.graded if scorers else None)
        self.steps_trained = 0
        on_replica = None if task.is_scored_on_rank_0 else self._submit
        workload = Workload(
            self.scheduler, self._rollout, on_replica, partial_rollouts=config.rollout.max_staleness > 0
        )
        self.manager = weight_sync.engine.manager(workload)

    def collect(self, step: int) -> Collected:
        self.steps_trained = step - 1
        leads = self.world.rank == 0
        with self.weight_sync.serving():
            if leads:
                self.loop.call(lambda: self.manager.abort(self.scheduler.begin(step)))
            metrics = self.manager.run()
        return self._broadcast(self.loop.call(self._take, metrics) if leads else None)

    def position(self) -> Position:
        return self.loop.call(self.scheduler.position) if self.world.rank == 0 else self.scheduler.position()

    def seek(self, position: Position) -> None:
        self.scheduler.seek(position)

    def _requests(self, draw: int, version: int) -> list[Request]:
        rollout = self.config.rollout
        key = (TRAINING, draw, version) if rollout.max_staleness else (TRAINING, draw)
        return make_requests(self.config, key, self._prompt(draw), rollout.group_size, rollout)

    async def _rollout(self, key: int, request: Request, generate: Generate) -> Completion:
        assert self.scorer is not None
        prompt, size = self._prompt(request.draw), self.config.rollout.group_size
        reward = partial(self.scorer.score, prompt, key, size, self.steps_trained)
        return await self.agent_loop.run(prompt, request, generate, reward)

    def _submit(self, request: Request, response: Completion) -> Future[list[Score]]:
        assert self.scorer is not None
        return self.scorer.submit(self._prompt(request.draw), self.steps_trained, response)

    def _prompt(self, draw: int | None) -> Prompt:
        assert draw is not None
        return self.task.drawn(draw)

    def _take(self, metrics: dict[str, float]) -> Collected:
        taken, too_stale = self.scheduler.take()
        self.manager.abort(too_stale)
        return replace(taken, metrics=taken.metrics | metrics)

    def _broadcast(self, taken: Collected | None) -> Collected:
        """Sends rank 0's groups to every rank. They go in parts, since a broadcast makes three copies in memory."""
        groups = taken.groups if taken else []
        size = sum(sample.nbytes for group in groups for sample in group)
        first = (replace(taken, groups=[]), 1 + size // _PART_BYTES) if taken else None
        outline, parts = self.world.broadcast(first)
        for start, end in pairwise(len(groups) * part // parts for part in range(parts + 1)):
            HEARTBEAT.beat()
            outline.groups.extend(self.world.broadcast(groups[start:end]))
        return outline
