"""Scores responses while generation goes on. All that can be slow runs in worker processes."""

import queue
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import partial

from megatron_dgpo.config.inputs import RewardConfig
from megatron_dgpo.grader.answers import SYMBOLIC, SYMBOLIC_SECONDS, Question, quick_verdict
from megatron_dgpo.grader.extract import final_answer
from megatron_dgpo.grader.numbers import number, plain
from megatron_dgpo.grader.sentences import is_mathematics
from megatron_dgpo.grader.strict import strict_answer
from megatron_dgpo.rewards import functions
from megatron_dgpo.rewards.functions import Outcome, Reward, too_slow
from megatron_dgpo.rewards.inputs import RewardInput
from megatron_dgpo.samples import Failure, Score
from megatron_dgpo.workers.pool import WorkerPool
from megatron_dgpo.workers.worker import WorkerFailed

_OWN_SECONDS = 300.0
_Batch = tuple[list[RewardInput], Future[list[Score]]]


class Scorer:
    def __init__(self, settings: RewardConfig) -> None:
        self.settings, self.reward, self.own = settings, Reward(settings), bool(settings.functions)
        self.seconds = settings.timeout_seconds or _OWN_SECONDS
        self.verify_seconds = settings.timeout_seconds or SYMBOLIC_SECONDS
        pool = partial(WorkerPool, megabytes=settings.memory_megabytes, size=settings.workers, gradual=True)
        self.function_pool = pool(f"{functions.__name__}:start", (settings, self.seconds))
        self.verify_pool = pool(SYMBOLIC, ())
        self.waiting: queue.SimpleQueue[_Batch] = queue.SimpleQueue()
        self.threads = ThreadPoolExecutor(settings.workers)
        if self.own or not settings.strict:
            (self.function_pool if self.own else self.verify_pool).grow()

    def submit(self, *cases: RewardInput) -> Future[list[Score]]:
        """Returns at once. A function that takes a batch gets these together."""
        result: Future[list[Score]] = Future()
        self.waiting.put((list(cases), result))
        self.threads.submit(self._run_waiting)
        return result

    def vote(self, response: str, correct: bool, thinking: bool = False) -> str | None:
        """A text that is the same for equivalent answers. With the user's reward, any response counts as an answer."""
        if self.settings.strict and not self.own:
            return strict_answer(response)
        given = plain(final_answer(response, thinking) or "")
        if (value := number(given)) is not None:
            return str(value)
        if given and not self.own and not correct and is_mathematics(given):  # correct answers vote together anyway
            with suppress(WorkerFailed):
                return self.verify_pool.call((given, None), self.verify_seconds)
        return given or (response.strip() if self.own else None)

    def close(self) -> None:
        """Without waiting for calls in progress: an error elsewhere may be waiting to be reported."""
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
            batches = [[case.spelt_out(self.reward.needs) for case in cases] for cases, _ in taken]
            found = self._outcomes(batches)
        except Exception as error:  # a worker that cannot start is no response's fault
            for _, result in taken:
                result.set_exception(error)
            return
        for (_, result), cases, outcomes in zip(taken, batches, found, strict=True):
            result.set_result(list(map(self._score, cases, outcomes)))

    def _is_settled(self, case: RewardInput) -> bool:
        failed = case.episode and case.episode.failure
        return bool(failed) or (case.truncated and self.settings.on_truncation is not None)

    def _outcomes(self, batches: list[list[RewardInput]]) -> list[list[Outcome]]:
        """The built-in reward is always computed here. In a list of functions, a worker adds it to the others."""
        if not self.reward.needs.built_in:
            return self._own(batches)
        built_in = [list(map(self._built_in, cases)) for cases in batches]
        if not self.own:
            return built_in
        graded = [
            [case._replace(built_in=outcome) for case, outcome in zip(*pair, strict=True)]
            for pair in zip(batches, built_in, strict=True)
        ]
        return self._own(graded)

    def _built_in(self, case: RewardInput) -> Outcome:
        text, expected = str(case.tagged_response or case.response), case.accepted or case.answer
        verdict = not self._is_settled(case) and quick_verdict(
            text, expected, self.settings.strict, thinking=case.thinking, choices=case.choices
        )
        if isinstance(verdict, Question):
            try:
                verdict = self.verify_pool.call(verdict, self.verify_seconds)
            except WorkerFailed as failed:
                return _failure("math-verify", failed, self.verify_seconds)
        return Score(1.0 if verdict else -1.0)

    def _own(self, batches: list[list[RewardInput]]) -> list[list[Outcome]]:
        if all(self._is_settled(case) for cases in batches for case in cases):
            return [[Score(0)] * len(cases) for cases in batches]
        calls = len(self.reward.functions) * max(map(len, batches))
        try:
            # An async function gets an extra second in which to cancel its own late calls.
            return self.function_pool.call(tuple(batches), calls * self.seconds + self.reward.is_async)
        except WorkerFailed as failed:
            if len(batches) == 1:
                names = ", ".join(one.function for one in self.reward.functions)
                return [[_failure(f"reward.function {names}", failed, self.seconds)] * len(batches[0])]
        return [self._own([cases])[0] for cases in batches]  # so that only the culprit fails

    def _score(self, case: RewardInput, outcome: Outcome) -> Score:
        if case.episode and case.episode.failure:
            outcome = Score(self.settings.on_failure, case.episode.failure)
        elif self._is_settled(case):
            reward = self.settings.on_truncation or 0.0
            outcome = Score(reward, correct=False if reward > 0 else None)
        elif isinstance(outcome, Failure):
            failure = outcome._replace(message=f"{outcome.message} on {str(case.response)[:80]!r}")
            outcome = Score(self.settings.on_failure, failure)
        return outcome._replace(source=case.source)


def _failure(culprit: str, failed: WorkerFailed, seconds: float) -> Failure:
    return Failure(failed.timed_out, f"{culprit} {too_slow(seconds) if failed.timed_out else failed}")
