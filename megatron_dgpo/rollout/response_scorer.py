"""Scores finished responses for the coroutines that generate them."""

import asyncio
from concurrent.futures import Future
from weakref import WeakValueDictionary

from megatron_dgpo.data.prompts import Prompt
from megatron_dgpo.data.task import Task
from megatron_dgpo.rewards.scoring import Scorers
from megatron_dgpo.rollout.engines.interface import Completion
from megatron_dgpo.samples import Score


class _RewardBatch:
    """Holds the responses that are scored in one call: a whole group if the reward takes a batch, or else one."""

    def __init__(self) -> None:
        self.responses: dict[int, Completion] = {}
        self.full = asyncio.Event()
        self.scores: asyncio.Future[list[Score]]


class ResponseScorer:
    def __init__(self, task: Task, scorers: Scorers, steps: int) -> None:
        self.task, self.scorers, self.steps = task, scorers, steps
        self.batches: WeakValueDictionary[int, _RewardBatch] = WeakValueDictionary()  # an aborted one disappears

    async def score(self, prompt: Prompt, key: int, group_size: int, steps_trained: int, response: Completion) -> Score:
        """Scores a response on rank 0. The keys must number the responses of a group one after another."""
        size = group_size if self.task.needs[prompt.source].groups else 1
        batch = self.batches.setdefault(key - key % size, _RewardBatch())
        batch.responses[key % size] = response
        if len(batch.responses) == size:
            in_order = (batch.responses[number] for number in range(size))
            batch.scores = asyncio.wrap_future(self.submit(prompt, steps_trained, *in_order))
            batch.full.set()
        await batch.full.wait()
        return (await batch.scores)[key % size]

    def submit(self, prompt: Prompt, steps_trained: int, *responses: Completion) -> Future[list[Score]]:
        inputs = (
            self.task.reward_input(prompt, one.response_ids, one.truncated, one.mask, one.episode) for one in responses
        )
        return self.scorers.by_source[prompt.source].submit(
            *(one._replace(progress=(steps_trained, self.steps)) for one in inputs)
        )
