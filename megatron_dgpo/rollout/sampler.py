"""Rollouts from a generator: draw prompts, sample responses, score them, and share the results with every rank."""

from collections.abc import Sequence

import numpy as np

from megatron_dgpo.config import Config, EvalConfig, RolloutConfig
from megatron_dgpo.rollout.interface import Generator, Request, WeightSource
from megatron_dgpo.samples import Group, Sample
from megatron_dgpo.tasks.prompts import Prompt, draw_prompt
from megatron_dgpo.tasks.rewards import load_reward
from megatron_dgpo.tasks.task import Task
from megatron_dgpo.world import World

_TRAINING, _EVALUATION = range(2)


class Sampler:
    def __init__(self, config: Config, task: Task, generator: Generator, policy: WeightSource, world: World) -> None:
        self.config, self.task, self.generator, self.policy, self.world = config, task, generator, policy, world
        self.reward = load_reward(config.reward.function)
        self.drawn = 0

    def collect(self, step: int) -> list[Group]:
        draws = range(self.drawn, self.drawn + self.config.train.prompts_per_step)
        self.drawn = draws.stop
        prompts = {(_TRAINING, draw): draw_prompt(self.task.train, self.config.seed, draw) for draw in draws}
        with self.generator.serving(self.policy):
            return self._groups(prompts, self.config.rollout.group_size, self.config.rollout)

    def evaluate(self, step: int) -> dict[str, float]:
        scores = {}
        with self.generator.serving(self.policy):
            for name, benchmark in self.task.benchmarks.items():
                prompts = {(_EVALUATION, index): prompt for index, prompt in enumerate(benchmark)}
                groups = self._groups(prompts, self.config.eval.samples, self.config.eval)
                rewards = np.array([sample.reward for group in groups for sample in group])
                scores[f"eval/{name}/accuracy"] = float((rewards > 0).mean())
                scores[f"eval/{name}/reward"] = float(rewards.mean())
        return scores

    def _groups(
        self, prompts: dict[tuple[int, int], Prompt], size: int, sampling: RolloutConfig | EvalConfig
    ) -> list[Group]:
        """Each prompt's key names its random stream, so no two responses of a run share a seed."""
        requests = [
            Request(prompt.ids, seed, sampling.temperature, sampling.top_p)
            for key, prompt in prompts.items()
            for seed in self._seeds(key, size)
        ]
        posed, mine = list(prompts.values()), {}
        for index, done in self.generator.generate(requests):
            prompt = posed[index // size]
            text = self.task.tokenizer.decode(done.response_ids)
            reward = self.reward(prompt.problem.question, text, prompt.problem.answer)
            mine[index] = Sample(prompt.ids, done.response_ids, reward, done.logprobs, done.truncated)
        samples = {index: sample for share in self.world.gather(mine) for index, sample in share.items()}
        return [[samples[start + n] for n in range(size)] for start in range(0, len(requests), size)]

    def _seeds(self, key: tuple[int, int], count: int) -> Sequence[int]:
        state = np.random.SeedSequence(self.config.seed, spawn_key=key).generate_state(count, np.uint64)
        return (state >> np.uint64(2)).tolist()  # engines take signed 64-bit seeds
