"""Samples an audit's groups, and then the continuations from the chosen cuts of each group's first response."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from megatron_dgpo.commands.audit.budget import Budget
from megatron_dgpo.commands.audit.influence import CONTINUATIONS, Branches, choose_spans
from megatron_dgpo.commands.audit.records import BranchRow, GroupRow, Records
from megatron_dgpo.config.schema import Config
from megatron_dgpo.data.prompts import Prompt
from megatron_dgpo.data.task import Task
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.rollout.engines.interface import Completion, Request
from megatron_dgpo.rollout.engines.manager import Generate, Workload
from megatron_dgpo.rollout.fixed import FixedRequests
from megatron_dgpo.rollout.requests import AUDIT, make_requests
from megatron_dgpo.rollout.response_scorer import ResponseScorer
from megatron_dgpo.samples import Group, Score, describe_failures
from megatron_dgpo.training.objectives.base import Objective

# If all of a response's siblings have the same reward, it probably has little influence to find. It is then audited
# only with this probability, and counts for that much more.
_SETTLED_CHANCE = 0.25


class Work(NamedTuple):
    """Names what to generate for a prompt: its group if `cut` is None, or else the continuations from that cut."""

    prompt: int
    cut: int | None = None


class Sampler:
    """Decides what the audit generates next, and saves the results. Only rank 0 has a sampler."""

    def __init__(
        self, config: Config, task: Task, objective: Objective, budget: Budget, records: Records, step: int
    ) -> None:
        self.config, self.task, self.objective = config, task, objective
        self.budget, self.records, self.step = budget, records, step
        saved = max(records.groups, default=-1) + 1
        self.count = min(saved, budget.prompts or saved)
        """Once `rounds` has ended, the audit consists of this many prompts."""

    def prompt(self, number: int) -> Prompt:
        order = replace(self.task.order, seed=self.config.seed + 1, shuffle=True)  # the run's own would repeat step 1
        return self.task.train[order.problem(number)]

    def rounds(self) -> Iterator[list[Work]]:
        """Yields lists of work, which may be empty. The caller must finish each list before it asks for the next."""
        records = self.records
        while True:
            yield [Work(prompt) for prompt in range(self.count) if prompt not in records.groups]
            wanted, self.count = self.count, self.budget.affordable(records, self.count)
            yield [Work(prompt, cut) for prompt in range(self.count) for cut in records.missing_cuts(prompt)]
            if self.count < wanted or not (more := self.budget.next_round(records, self.count)):
                return
            self.count += more

    def workload(self, work: Sequence[Work], scorer: ResponseScorer, log: Callable[[str], None]) -> Workload:
        requests = [request for number, one in enumerate(work) for request in self._requests(one, number)]
        size, done = len(requests) // len(work), defaultdict[int, dict[int, Completion]](dict)
        scores: list[Score] = []
        held: list[tuple[Work, Group]] = []

        async def rollout(key: int, request: Request, generate: Generate) -> Completion:
            response, prompt = await generate(request), self.prompt(work[key // size].prompt)
            return replace(response, score=await scorer.score(prompt, key, size, self.step, response))

        def keep(key: int, response: Completion) -> None:
            done[key // size][key] = response
            if len(done[key // size]) < size:
                return
            finished = [(n, one, one.score) for n, one in sorted(done.pop(key // size).items()) if one.score]
            samples = [one.sample(requests[n], score) for n, one, score in finished]
            scores.extend(score for _, _, score in finished)
            if any(score.failed for _, _, score in finished):
                # These are saved last, so that a broken reward's scores are never kept for the next attempt.
                held.append((work[key // size], samples))
                self._check_failures(scores, len(requests))
            else:
                self._save(work[key // size], samples)
            if held and len(scores) == len(requests):
                log(f"warning: {_failures(scores)}. As in training, they are left out unless reward.on_failure is set")
                for one in held:
                    self._save(*one)

        return Workload(FixedRequests(requests, keep), rollout)

    def _check_failures(self, scores: Sequence[Score], expected: int) -> None:
        config = self.config
        expected = max(expected, config.train.prompts_per_step * config.rollout.group_size)
        if sum(score.failed for score in scores) > config.reward.max_failure_rate * expected:
            raise DgpoError(f"the audit is past reward.max_failure_rate: {_failures(scores)}")

    def _requests(self, work: Work, number: int) -> list[Request]:
        key: tuple[int, ...] = (AUDIT, work.prompt)
        count, start = self.budget.group_size, None
        if work.cut is not None:
            ids = np.array(self.records.groups[work.prompt].responses[0][: work.cut], np.int32)
            start = Completion(ids, np.zeros(len(ids), np.float32), False) if work.cut else None
            key, count = (*key, work.cut), CONTINUATIONS
        requests = make_requests(self.config, key, self.prompt(work.prompt), count, self.config.rollout)
        return [replace(request, partial=start, draw=number) for request in requests]

    def _save(self, work: Work, samples: Group) -> None:
        rewards = [None if math.isnan(reward) else reward for reward in self.objective.rewards(samples)]
        tokens = sum(len(sample.response_ids) - (work.cut or 0) for sample in samples)
        if work.cut is not None:
            own = np.array(self.records.groups[work.prompt].responses[0])
            agreed = [_common_length(sample.response_ids, own) - work.cut for sample in samples]
            self.records.add(BranchRow(self.step, work.prompt, tokens, Branches(work.cut, rewards, agreed)))
            return
        settled = len(rewards) > 3 and len(set(rewards[1:])) == 1
        chance = _SETTLED_CHANCE if settled else 1
        if rewards[0] is None:  # the reward declined the response
            chance = 0
        assert samples[0].logprobs is not None
        rng = np.random.default_rng([self.config.seed, AUDIT, work.prompt])
        spans = choose_spans(samples[0].logprobs, self.budget.positions, chance, rng)
        responses = [sample.response_ids.tolist() for sample in samples]
        self.records.add(GroupRow(self.step, work.prompt, tokens, responses, rewards, spans))


def _failures(scores: Sequence[Score]) -> str:
    return describe_failures([score.failure for score in scores if score.failure], len(scores))


def _common_length(one: np.ndarray, other: np.ndarray) -> int:
    shorter = min(len(one), len(other))
    return int(np.flatnonzero(one[:shorter] != other[:shorter]).min(initial=shorter))
