"""Rollouts from a generator: draw prompts, sample responses, score them, and share the results with every rank."""

from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager

import numpy as np

from megatron_dgpo.config import Config, EvalConfig, RolloutConfig
from megatron_dgpo.launch.stopping import STOP, Stopped
from megatron_dgpo.rollout.interface import Collected, Completion, Generator, Request, WeightSource
from megatron_dgpo.rollout.selection import Selection
from megatron_dgpo.samples import Group
from megatron_dgpo.tasks.prompts import Draws, Position, Prompt, draw_prompt
from megatron_dgpo.tasks.scoring import Scorer
from megatron_dgpo.tasks.task import Task
from megatron_dgpo.world import World

# A key names the random stream of one prompt's responses, so that no two responses of a run share a seed.
Key = tuple[int, ...]
TRAINING, EVALUATION, PROBE = range(3)


class Sampler:
    def __init__(self, config: Config, task: Task, generator: Generator, policy: WeightSource, world: World) -> None:
        self.config, self.task, self.generator, self.policy, self.world = config, task, generator, policy, world
        self.scorer = Scorer(config.reward)
        self.draws = Draws()

    def collect(self, step: int) -> Collected:
        settings, needed = self.config.rollout, self.config.train.prompts_per_step
        selection, kept = Selection(settings), []
        with self.serving():
            for _ in range(settings.max_rounds):
                draws = [self.draws.take() for _ in range(needed)]
                prompts: dict[Key, Prompt] = {(TRAINING, draw): self.prompt(draw) for draw in draws}
                kept += [
                    group for group in self._groups(prompts, settings.group_size, settings) if selection.keeps(group)
                ]
                if len(kept) >= needed:  # any more would be stale by the next step
                    return Collected(kept[:needed], selection.metrics())
            raise selection.exhausted(step, needed)

    def evaluate(self, step: int) -> dict[str, float]:
        scores = {}
        with self.serving():
            for name, benchmark in self.task.benchmarks.items():
                prompts: dict[Key, Prompt] = {(EVALUATION, index): prompt for index, prompt in enumerate(benchmark)}
                groups = self._groups(prompts, self.config.eval.samples, self.config.eval)
                rewards = np.array([sample.reward for group in groups for sample in group])
                scores[f"eval/{name}/accuracy"] = float((rewards > 0).mean())
                scores[f"eval/{name}/reward"] = float(rewards.mean())
        return scores

    def position(self) -> Position:
        return self.draws.position()

    def seek(self, position: Position) -> None:
        self.draws.seek(position)

    def close(self) -> None:
        self.scorer.close()

    @contextmanager
    def serving(self) -> Iterator[None]:
        """After an error the generator is left as it is. After a stop it must give the device back, for the save."""
        self.world.check_stop()
        stopped = None
        with self.generator.serving(self.policy):
            try:
                yield
            except Stopped as stop:
                stopped = stop
        if stopped:
            raise stopped

    def prompt(self, draw: int) -> Prompt:
        return draw_prompt(self.task.train, self.config.seed, draw)

    def requests(self, key: Key, prompt: Prompt, count: int, sampling: RolloutConfig | EvalConfig) -> list[Request]:
        state = np.random.SeedSequence(self.config.seed, spawn_key=key).generate_state(count, np.uint64)
        seeds = (state >> np.uint64(2)).tolist()  # engines take signed 64-bit seeds
        limit = self.config.rollout.max_response_tokens
        return [Request(prompt.ids, seed, sampling.temperature, sampling.top_p, limit) for seed in seeds]

    def score(self, prompt: Prompt, done: Completion) -> Future[float]:
        text = self.task.tokenizer.decode(done.response_ids)
        return self.scorer.submit(prompt.problem.question, text, prompt.problem.answer)

    def _groups(self, prompts: dict[Key, Prompt], size: int, sampling: RolloutConfig | EvalConfig) -> list[Group]:
        requests = [
            request for key, prompt in prompts.items() for request in self.requests(key, prompt, size, sampling)
        ]
        posed = list(prompts.values())
        scoring = [(n, done, self.score(posed[n // size], done)) for n, done in self.generator.generate(requests)]
        mine = {n: done.sample(requests[n], reward.result()) for n, done, reward in scoring if not STOP.reason}
        self.world.check_stop()
        samples = self.world.merge(mine)
        return [[samples[start + n] for n in range(size)] for start in range(0, len(requests), size)]
