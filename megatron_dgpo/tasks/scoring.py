"""Runs the reward function in other processes, so that generation goes on meanwhile.

Not in threads: they would share the interpreter with the engine's loop, and graders that use signals fail in them.
"""

import multiprocessing
from concurrent.futures import Future, ProcessPoolExecutor
from functools import cache

from megatron_dgpo.config import RewardConfig
from megatron_dgpo.launch.children import die_with_parent
from megatron_dgpo.tasks.rewards import load_reward

_reward = cache(load_reward)


def _score(function: str | None, prompt: str, response: str, answer: str) -> float:
    return _reward(function)(prompt, response, answer)


class Scorer:
    def __init__(self, settings: RewardConfig) -> None:
        self.function = settings.function
        self.workers = ProcessPoolExecutor(settings.workers, multiprocessing.get_context("spawn"), die_with_parent)

    def submit(self, prompt: str, response: str, answer: str) -> Future[float]:
        return self.workers.submit(_score, self.function, prompt, response, answer)

    def close(self) -> None:
        self.workers.shutdown(cancel_futures=True)
