"""Loads the user's reward functions, sync or async, and runs them inside a worker process."""

import asyncio
import inspect
import time
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

from megatron_dgpo.config.reward import BUILT_IN, ENVIRONMENT, TOOLS, RewardConfig, WeightedFunction
from megatron_dgpo.errors import DgpoError, describe
from megatron_dgpo.rewards.conventions import Convention, Parts, Trl, recognise
from megatron_dgpo.rewards.correctness import Correctness
from megatron_dgpo.rewards.inputs import Needs, RewardInput
from megatron_dgpo.rewards.results import BadResult, failed_score, read_batch, score_or_failure
from megatron_dgpo.rewards.stop_text import IN_THIS_WORKER
from megatron_dgpo.samples import Score
from megatron_dgpo.user_code import load_function

_OF_EPISODES = Needs(False, True, frozenset({"episode"}))
_NEEDS = {BUILT_IN: Needs(), ENVIRONMENT: _OF_EPISODES, TOOLS: _OF_EPISODES}


class Reward:
    def __init__(self, settings: RewardConfig) -> None:
        self.settings, self.functions = settings, settings.functions or [WeightedFunction(function=BUILT_IN)]
        self.conventions: dict[str, Convention] = {}
        """Holds the user's own functions by their names."""
        for one in self.functions:
            if one.function not in _NEEDS:
                self.conventions[one.label] = recognise(load_function(one.function, "reward.function"), one)
            elif one.options or one.completions:
                raise DgpoError(f"reward.function {one.function} takes no options, and no key completions")
        self.specs = [one.entry.function for one in self.conventions.values()]
        self.correctness = Correctness(settings)
        needs = [_NEEDS.get(one.function) or self.conventions[one.label].needs() for one in self.functions]
        self.needs = reduce(Needs.union, needs)
        self.is_async = any(one.is_async for one in self.conventions.values())


class Reply(NamedTuple):
    """Holds what one call of a function gave."""

    scores: list[Score]
    """There is one for each response of the call."""
    seconds: float
    may_pass: bool = False
    """This is true if the call failed in a way that another try may mend."""


def too_slow(seconds: float) -> str:
    return f"took more than reward.timeout_seconds ({seconds:g})"


def start(settings: RewardConfig, seconds: float) -> Callable[..., list[Reply]]:
    """Returns a worker's function. Each of its arguments is one call, as a function's name and its inputs."""
    reward, loop = Reward(settings), asyncio.new_event_loop()  # One loop lets clients keep connections.

    async def finish(calls: list[_Call]) -> None:
        await asyncio.gather(*(call.await_result() for call in calls if inspect.isawaitable(call.result)))

    def run(*asked: tuple[str, list[RewardInput]]) -> list[Reply]:
        IN_THIS_WORKER[:] = {stop for _, inputs in asked for stop in inputs[0].stop}
        # The calls start outside the event loop, because a sync function may run a loop of its own.
        calls = [_Call(reward.conventions[label], inputs, seconds) for label, inputs in asked]
        loop.run_until_complete(finish(calls))
        return [call.reply() for call in calls]

    return run


class _Call:
    """Calls one function once. The result of an async function is an awaitable until `await_result` has run."""

    def __init__(self, convention: Convention, inputs: list[RewardInput], limit: float) -> None:
        self.convention, self.inputs, self.limit, self.logged = convention, inputs, limit, Parts()
        self.result: Any = None
        self.error: Exception | None = None
        self.timed_out = False
        started = time.perf_counter()
        try:
            self.result = convention.call(inputs, self.logged)
        except Exception as error:
            self.error = error
        self.seconds = time.perf_counter() - started

    async def await_result(self) -> None:
        started = time.perf_counter()
        try:
            async with asyncio.timeout(self.limit * len(self.inputs)) as timeout:
                self.result = await self.result
        except Exception as error:
            self.error, self.timed_out = error, timeout.expired()
        self.seconds += time.perf_counter() - started

    def reply(self) -> Reply:
        if self.timed_out:
            return self._failed(too_slow(self.limit))
        if self.error is not None:
            problem = f"failed with {describe(self.error)}{self.convention.advice(self.inputs)}"
            return self._failed(problem, may_pass=True)
        try:
            results = read_batch(self.result, len(self.inputs)) if self.convention.batched else [self.result]
        except BadResult as bad:
            return self._failed(str(bad))
        spec, may_abstain = self.convention.entry.function, isinstance(self.convention, Trl)
        return Reply([score_or_failure(spec, one, self.logged, may_abstain) for one in results], self.seconds)

    def _failed(self, problem: str, may_pass: bool = False) -> Reply:
        score = failed_score(self.convention.entry.function, problem, self.timed_out)
        return Reply([score] * len(self.inputs), self.seconds, may_pass)
