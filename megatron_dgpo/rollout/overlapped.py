"""Rollouts from servers that go on generating while the trainer trains. Rank 0 keeps the backlog."""

import asyncio
from dataclasses import replace
from typing import TYPE_CHECKING, cast

from megatron_dgpo.config.schema import Config
from megatron_dgpo.data.prompts import Prompt
from megatron_dgpo.data.task import Task
from megatron_dgpo.generation.interface import Request
from megatron_dgpo.generation.requests import PROBE, TRAINING
from megatron_dgpo.generation.turns import Turns
from megatron_dgpo.grading.scoring import Scorer
from megatron_dgpo.launch.world import World
from megatron_dgpo.rollout.backlog import Backlog
from megatron_dgpo.rollout.draws import Position
from megatron_dgpo.rollout.interface import Collected
from megatron_dgpo.rollout.sampler import Sampler
from megatron_dgpo.samples import Group, Sample, Score

if TYPE_CHECKING:
    from megatron_dgpo.generation.vllm.served import ServedGenerator

_PROBE_TOKENS = 16


class OverlappedSampler(Sampler):
    def __init__(self, config: Config, task: Task, turns: Turns, scorer: Scorer | None, world: World) -> None:
        super().__init__(config, task, turns, scorer, world)
        self.servers = cast("ServedGenerator", turns.generator)
        self.backlog = Backlog(self._play, self.draws, config)

    def collect(self, step: int) -> Collected:
        with self.turns.serving():
            taken = dict(self.servers.until_stopped([self._take(step)] if self.world.rank == 0 else []))
            self.world.check_stop()
            return self.world.broadcast(taken.get(0))

    def position(self) -> Position:
        return self.servers.run(self.backlog.position()) if self.world.rank == 0 else super().position()

    async def _take(self, step: int) -> Collected:
        probes, collected = await asyncio.gather(self._probes(step), self.backlog.take(step))
        return replace(collected, probes=probes)

    async def _play(self, draw: int, version: int) -> Group:
        prompt = self.prompt(draw)
        requests = self.requests((TRAINING, draw, version), prompt)
        return await asyncio.gather(*(self._sample(prompt, request, version) for request in requests))

    async def _sample(self, prompt: Prompt, request: Request, version: int) -> Sample:
        done = await self.servers.pool.complete(request, priority=version)  # the closest to expiring go first
        return done.sample(request, await asyncio.wrap_future(self.score(prompt, done)))

    async def _probes(self, step: int) -> list[Sample]:
        request = self.requests((PROBE, step), self.prompt(0))[0]
        request = replace(request, top_p=1.0, max_tokens=min(request.max_tokens, _PROBE_TOKENS))
        return [done.sample(request, Score(0.0)) for done in await self.servers.pool.ask_each(request)]
