"""Gives the built-in reward, +1 or -1, and finds the answer with which a response votes in an evaluation."""

import math
import time
from contextlib import suppress

from megatron_dgpo.config.reward import RewardConfig
from megatron_dgpo.rewards.functions import too_slow
from megatron_dgpo.rewards.grader.answers import SYMBOLIC, SYMBOLIC_SECONDS, quick_verdict
from megatron_dgpo.rewards.grader.compare import Comparison
from megatron_dgpo.rewards.grader.extract import find_answer, joined
from megatron_dgpo.rewards.grader.hedges import is_hedged
from megatron_dgpo.rewards.grader.numbers import number, plain
from megatron_dgpo.rewards.grader.strict import strict_answer
from megatron_dgpo.rewards.grader.texts import are_expressions
from megatron_dgpo.rewards.inputs import RewardInput
from megatron_dgpo.rewards.stop_text import without_stop_text
from megatron_dgpo.runtime.workers import WorkerFailed, WorkerPool
from megatron_dgpo.samples import Failure, Score


def final_answer(response: str, thinking: bool = False) -> str | None:
    """Returns the last marked answer, unless it is clearly hedged. Adjacent boxes are joined into a list."""
    found = find_answer(response, thinking)
    return None if not found or is_hedged(Comparison(algebra=lambda *_: True), found) else joined(found.parts)


class BuiltInReward:
    def __init__(self, settings: RewardConfig) -> None:
        self.strict, self.seconds = settings.strict, settings.timeout_seconds or SYMBOLIC_SECONDS
        self.pool = WorkerPool(SYMBOLIC, (), settings.memory_megabytes, settings.workers, gradual=True)

    def score(self, item: RewardInput) -> Score:
        if item.has_no_answer:
            return Score(math.nan)
        started = time.perf_counter()
        verdict = quick_verdict(
            self._text(item),
            item.accepted or item.answer,
            self.strict,
            thinking=item.thinking,
            choices=item.choices,
            question=item.prompt,
        )
        seconds = time.perf_counter() - started
        if isinstance(verdict, bool):
            return Score(1.0 if verdict else -1.0, seconds=seconds)
        result, in_worker = self.pool.timed_call((verdict,), self.seconds)
        if isinstance(result, WorkerFailed) and not result.timed_out:  # Only a second failure is the response's doing.
            result, again = self.pool.timed_call((verdict,), self.seconds)
            in_worker += again
        if not isinstance(result, WorkerFailed):
            return Score(1.0 if result else -1.0, seconds=seconds + in_worker)
        problem = too_slow(self.seconds) if result.timed_out else str(result)
        failure = Failure(result.timed_out, f"math-verify {problem}", is_wrong_answer=True)
        return Score(-1.0, failure, seconds=seconds + in_worker)

    def vote(self, item: RewardInput, correct: bool, is_built_in: bool) -> str | None:
        """Returns the answer in a canonical form. If a user's function gave the verdict, any text is an answer."""
        text = self._text(item)
        if self.strict and is_built_in:
            return strict_answer(text)
        given = plain(final_answer(text, item.thinking) or "")
        if (value := number(given)) is not None:
            return str(value)
        # Correct answers are counted together anyway, so only wrong ones need math-verify.
        if given and is_built_in and not correct and are_expressions(given, given):
            with suppress(WorkerFailed):
                return self.pool.call((given,), self.seconds)
        return given or (None if is_built_in else text.strip())

    def _text(self, item: RewardInput) -> str:
        return without_stop_text(str(item.tagged_response or item.response), item.stop, self.strict, item.thinking)
