"""Loads the user's reward functions, sync or async, and runs them inside a worker process."""

import asyncio
import inspect
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

from megatron_dgpo.config.reward import BUILT_IN, ENVIRONMENT, TOOLS, RewardConfig, WeightedFunction
from megatron_dgpo.errors import DgpoError, describe
from megatron_dgpo.rewards.conventions import Convention, Parts, Trl, recognise
from megatron_dgpo.rewards.correctness import Correctness
from megatron_dgpo.rewards.inputs import Needs, RewardInput
from megatron_dgpo.rewards.results import BadResult, combine, read_result
from megatron_dgpo.samples import Failure, Score
from megatron_dgpo.user_code import load_function

Outcome = Score | Failure
_PRECOMPUTED: dict[str, Callable[[Any], Any]] = {
    BUILT_IN: lambda item: item.built_in,
    ENVIRONMENT: lambda item: item.episode.reward,
    TOOLS: lambda item: sum(item.tool_rewards),
}


class _Precomputed(Convention):
    """Reads a reward that the input already holds: the built-in one, the environment's, or the tools'."""

    def __init__(self, name: str) -> None:
        self.is_built_in = name == BUILT_IN
        super().__init__(_PRECOMPUTED[name], {})

    def needs(self) -> Needs:
        return Needs() if self.is_built_in else Needs(False, True, frozenset({"episode"}))

    def call(self, inputs: Sequence[RewardInput], logged: Parts) -> list[Any]:
        return list(map(self.function, inputs))


class Reward:
    def __init__(self, settings: RewardConfig) -> None:
        self.settings, self.functions = settings, settings.functions
        self.specs = [one.function for one in self.functions if one.function not in _PRECOMPUTED]
        self.conventions, self.correctness = list(map(_load, self.functions)), Correctness(settings)
        self.needs = reduce(Needs.union, (one.needs() for one in self.conventions), Needs(not self.functions))
        self.is_async = any(one.is_async for one in self.conventions)

    def warnings(self) -> list[str]:
        pairs = zip(self.functions, self.conventions, strict=True)
        own = [f"reward.function {one.function} {found.warning}" for one, found in pairs if found.warning]
        return own + self.correctness.warnings()

    def notes(self) -> list[str]:
        """Returns the lines that are printed before anything is scored."""
        return [self.correctness.describe(), *(f"warning: {warning}" for warning in self.warnings())]


def _load(one: WeightedFunction) -> Convention:
    if one.function not in _PRECOMPUTED:
        return recognise(load_function(one.function, "reward.function"), one.options, one.function)
    if one.options:
        raise DgpoError(f"reward.function {one.function} takes no options")
    return _Precomputed(one.function)


class _Failed(Exception):
    def __init__(self, function: WeightedFunction, problem: str, timed_out: bool = False) -> None:
        self.failure = Failure(timed_out, f"reward.function {function.function} {problem}")


def too_slow(seconds: float) -> str:
    return f"took more than reward.timeout_seconds ({seconds:g})"


def start(settings: RewardConfig, seconds: float) -> Callable[..., list[list[Outcome]]]:
    """Returns a worker's scoring function. It gets several batches only if an async function can overlap them."""
    reward, loop = Reward(settings), asyncio.new_event_loop()  # One loop lets clients keep connections.

    def score(*batches: list[RewardInput]) -> list[list[Outcome]]:
        # The calls start outside the event loop, because a sync function may run a loop of its own.
        calls = [
            [_Call(*pair, inputs) for pair in zip(reward.functions, reward.conventions, strict=True)]
            for inputs in batches
        ]
        loop.run_until_complete(_await_results([call for some in calls for call in some], seconds))
        return [[_outcome(some, n, reward.correctness) for n in range(some[0].count)] for some in calls]

    return score


class _Call:
    """Calls one function on one batch. Each result is a value, an exception, or an awaitable until it is awaited."""

    def __init__(self, function: WeightedFunction, convention: Convention, inputs: list[RewardInput]) -> None:
        self.function, self.convention, self.count, self.logged = function, convention, len(inputs), Parts()
        self.results: list[Any] = []
        for some in [inputs] if convention.batched else [[item] for item in inputs]:
            try:
                self.results += convention.call(some, self.logged)
            except Exception as error:
                self.results.append(_Failed(function, f"failed with {describe(error)}"))

    async def await_result(self, index: int, seconds: float) -> None:
        try:
            async with asyncio.timeout(seconds * self.count / len(self.results)) as limit:
                self.results[index] = await self.results[index]
        except Exception as error:
            problem = too_slow(seconds) if limit.expired() else f"failed with {describe(error)}"
            self.results[index] = _Failed(self.function, problem, limit.expired())

    def score(self, index: int) -> Score:
        result = self.results[0 if self.convention.batched else index]
        if isinstance(result, _Failed):
            raise result
        if self.convention.batched:
            try:
                whole = not isinstance(result, dict | str) and len(result) == self.count
            except TypeError:
                whole = False
            if not whole:
                raise _Failed(self.function, f"returned {repr(result)[:80]}, not a list of {self.count} results,")
            result = list(result)[index]
        try:
            return read_result(result, self.logged, lenient=isinstance(self.convention, Trl))
        except BadResult as problem:
            raise _Failed(self.function, str(problem)) from None


async def _await_results(calls: list[_Call], seconds: float) -> None:
    pending = [(call, n) for call in calls for n, result in enumerate(call.results) if inspect.isawaitable(result)]
    await asyncio.gather(*(call.await_result(n, seconds) for call, n in pending))


def _outcome(calls: list[_Call], index: int, correctness: Correctness) -> Outcome:
    try:
        return combine([call.function for call in calls], [call.score(index) for call in calls], correctness.verdict)
    except _Failed as failed:
        return failed.failure
    except BadResult as problem:
        return Failure(False, f"reward.function {problem}")
