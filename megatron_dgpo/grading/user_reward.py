"""The user's reward function, plain or async."""

import asyncio
import inspect
import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from megatron_dgpo.errors import DgpoError, describe
from megatron_dgpo.user_code import load_function

Call = tuple[str, str, str]
"""(prompt, response, answer)"""
Outcome = float | str | None
"""The reward; or what went wrong; or None for a timeout."""


def load_reward(spec: str) -> Callable[..., Any]:
    function = load_function(spec, "reward.function")
    try:
        inspect.signature(function).bind("prompt", "response", "answer")
    except TypeError:
        raise DgpoError(f"reward.function {spec} must take three arguments: (prompt, response, answer)") from None
    return function


def start(spec: str, seconds: float) -> Callable[..., list[Outcome]]:
    """In a worker. Several calls come together only for an async function, which then runs them all at once."""
    function, loop = load_reward(spec), asyncio.new_event_loop()  # one loop, so that clients can keep connections

    async def awaited(pending: Any) -> Outcome:
        try:
            async with asyncio.timeout(seconds) as limit:
                return _finite(await pending)
        except Exception as error:
            return None if limit.expired() else f"failed with {describe(error)}"

    async def together(pending: list[Any]) -> list[Outcome]:
        return await asyncio.gather(*map(awaited, pending))

    def score(*calls: Call) -> list[Outcome]:
        results = [function(*call) for call in calls]  # outside the loop, since a plain function may run its own
        if inspect.isawaitable(results[0]):
            return loop.run_until_complete(together(results))
        return [_finite(result) for result in results]

    return score


def _finite(value: Any) -> Outcome:
    with suppress(TypeError, ValueError, OverflowError):
        if math.isfinite(value):
            return float(value)
    return f"returned {repr(value)[:80]}, not a finite number,"
