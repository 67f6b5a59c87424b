"""Scores responses while generation continues. Everything that can be slow runs in worker processes."""

import math
import queue
from collections.abc import Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import partial

from megatron_dgpo.config.reward import RewardConfig
from megatron_dgpo.rewards import functions
from megatron_dgpo.rewards.functions import Outcome, Reward, too_slow
from megatron_dgpo.rewards.grader.answers import SYMBOLIC, SYMBOLIC_SECONDS, quick_verdict
from megatron_dgpo.rewards.grader.hedges import final_answer
from megatron_dgpo.rewards.grader.numbers import number, plain
from megatron_dgpo.rewards.grader.strict import strict_answer
from megatron_dgpo.rewards.grader.texts import are_expressions
from megatron_dgpo.rewards.inputs import RewardInput
from megatron_dgpo.runtime.workers import WorkerFailed, WorkerPool
from megatron_dgpo.samples import Failure, Score

_CUSTOM_SECONDS = 300.0
_Batch = tuple[list[RewardInput], Future[list[Score]]]


class Scorer:
    def __init__(self, settings: RewardConfig) -> None:
        self.settings, self.reward, self.is_custom = settings, Reward(settings), bool(settings.functions)
        self.seconds = settings.timeout_seconds or _CUSTOM_SECONDS
        self.verify_seconds = settings.timeout_seconds or SYMBOLIC_SECONDS
        pool = partial(WorkerPool, megabytes=settings.memory_megabytes, size=settings.workers, gradual=True)
        self.function_pool = pool(f"{functions.__name__}:start", (settings, self.seconds))
        self.verify_pool = pool(SYMBOLIC, ())
        self.waiting: queue.SimpleQueue[_Batch] = queue.SimpleQueue()
        self.threads = ThreadPoolExecutor(settings.workers)
        if self.is_custom or not settings.strict:
            (self.function_pool if self.is_custom else self.verify_pool).grow()

    def submit(self, *inputs: RewardInput) -> Future[list[Score]]:
        """Queues the inputs and returns at once. A batched reward function receives them as one batch."""
        result: Future[list[Score]] = Future()
        self.waiting.put((list(inputs), result))
        self.threads.submit(self._run_waiting)
        return result

    def vote(self, response: str, correct: bool, thinking: bool = False) -> str | None:
        """Returns the answer in a canonical form for majority voting. For a custom verdict, any text is an answer."""
        built_in = self.reward.correctness.is_built_in
        if self.settings.strict and built_in:
            return strict_answer(response)
        given = plain(final_answer(response, thinking) or "")
        if (value := number(given)) is not None:
            return str(value)
        # Correct answers are counted together anyway, so only wrong ones need math-verify.
        if given and built_in and not correct and are_expressions(given, given):
            with suppress(WorkerFailed):
                return self.verify_pool.call((given,), self.verify_seconds)
        return given or (None if built_in else response.strip())

    def close(self) -> None:
        """Kills the workers without waiting for their calls, which could delay the report of an error elsewhere."""
        self.function_pool.close()
        self.verify_pool.close()
        self.threads.shutdown(wait=False, cancel_futures=True)

    def _run_waiting(self) -> None:
        taken: list[_Batch] = []
        with suppress(queue.Empty):
            while not taken or (self.reward.is_async and sum(len(one[0]) for one in taken) < self.settings.concurrency):
                if (one := self.waiting.get_nowait())[1].set_running_or_notify_cancel():
                    taken.append(one)
        try:
            batches = [[self._add_built_in(item.decoded(self.reward.needs)) for item in some] for some, _ in taken]
            found = self._call_functions(batches)
        except Exception as error:  # If a worker cannot start, the run fails rather than the response.
            for _, result in taken:
                result.set_exception(error)
            return
        for (_, result), inputs, outcomes in zip(taken, batches, found, strict=True):
            result.set_result(list(map(self._score, inputs, outcomes)))

    def _has_fixed_reward(self, item: RewardInput) -> bool:
        failed = item.episode and item.episode.failure
        return bool(failed) or (item.truncated and self.settings.on_truncation is not None)

    def _add_built_in(self, item: RewardInput) -> RewardInput:
        if not self.reward.needs.built_in or self._has_fixed_reward(item):
            return item
        if item.has_no_answer:
            return item._replace(built_in=math.nan)
        text, expected = str(item.tagged_response or item.response), item.accepted or item.answer
        verdict = quick_verdict(text, expected, self.settings.strict, thinking=item.thinking, choices=item.choices)
        if not isinstance(verdict, bool):
            try:
                verdict = self.verify_pool.call((verdict,), self.verify_seconds)
            except WorkerFailed as failed:
                return item._replace(built_in=_failure("math-verify", failed, self.verify_seconds))
        return item._replace(built_in=1.0 if verdict else -1.0)

    def _call_functions(self, batches: list[list[RewardInput]]) -> list[list[Outcome]]:
        if not self.is_custom or all(self._has_fixed_reward(item) for inputs in batches for item in inputs):
            return [[Score(0)] * len(inputs) for inputs in batches]  # `_score` replaces these.
        calls = len(self.reward.functions) * max(map(len, batches))
        try:
            # An async function gets an extra second in which to cancel its own late calls.
            return self.function_pool.call(tuple(batches), calls * self.seconds + self.reward.is_async)
        except WorkerFailed as failed:
            if len(batches) == 1:
                names = ", ".join(one.function for one in self.reward.functions)
                return [[_failure(f"reward.function {names}", failed, self.seconds)] * len(batches[0])]
        return [self._call_functions([inputs])[0] for inputs in batches]  # Retry to isolate the failing batch.

    def _score(self, item: RewardInput, outcome: Outcome) -> Score:
        if isinstance(item.built_in, Failure):
            outcome = item.built_in
        elif not self.is_custom:
            outcome = Score(item.built_in)
        if item.episode and item.episode.failure:
            outcome = _not_correct(self.settings.on_failure, item.episode.failure)
        elif self._has_fixed_reward(item):
            outcome = _not_correct(self.settings.on_truncation or 0.0)
        elif isinstance(outcome, Failure):
            failure = outcome._replace(message=f"{outcome.message} on {str(item.response)[:80]!r}")
            outcome = _not_correct(self.settings.on_failure, failure)
        return outcome._replace(source=item.source)


class Scorers:
    """Holds the scorer of each data source. Sources whose reward settings are equal share one."""

    def __init__(self, rewards: Mapping[str, RewardConfig]) -> None:
        self.by_source: dict[str, Scorer] = {}
        for source, settings in rewards.items():
            same = (one for one in self.by_source.values() if one.settings.model_dump() == settings.model_dump())
            self.by_source[source] = next(same, None) or Scorer(settings)

    def of_benchmark(self, name: str) -> Scorer:
        return self.by_source[f"data.eval.{name}"]

    def close(self) -> None:
        for scorer in set(self.by_source.values()):
            scorer.close()


def _not_correct(reward: float, failure: Failure | None = None) -> Score:
    return Score(reward, failure, correct=False if reward > 0 else None)


def _failure(name: str, failed: WorkerFailed, seconds: float) -> Failure:
    return Failure(failed.timed_out, f"{name} {too_slow(seconds) if failed.timed_out else failed}")
