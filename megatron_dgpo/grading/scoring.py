"""Scores responses while generation goes on. All that can be slow runs in worker processes."""

import inspect
import queue
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress

from megatron_dgpo.config.schema import RewardConfig
from megatron_dgpo.grading import user_reward
from megatron_dgpo.grading.answers import SYMBOLIC, SYMBOLIC_SECONDS, Question, is_mathematics, quick_verdict
from megatron_dgpo.grading.extract import final_answer
from megatron_dgpo.grading.numbers import number, plain
from megatron_dgpo.grading.strict import strict_answer
from megatron_dgpo.grading.user_reward import Call, Outcome
from megatron_dgpo.grading.worker import Worker, WorkerFailed
from megatron_dgpo.samples import Failure, Score

_OWN_SECONDS = 300.0


class Scorer:
    def __init__(self, settings: RewardConfig) -> None:
        self.settings, own = settings, settings.function
        self.seconds = settings.timeout_seconds or (_OWN_SECONDS if own else SYMBOLIC_SECONDS)
        self.is_async = bool(own and inspect.iscoroutinefunction(user_reward.load_reward(own)))
        factory, arguments = (f"{user_reward.__name__}:start", (own, self.seconds)) if own else (SYMBOLIC, ())
        self.workers = [Worker(factory, arguments, settings.memory_megabytes) for _ in range(settings.workers)]
        self.idle: queue.LifoQueue[Worker] = queue.LifoQueue()  # so that a light load starts only one
        for worker in self.workers:
            self.idle.put(worker)
        self.waiting: queue.SimpleQueue[tuple[Call, Future[Score]]] = queue.SimpleQueue()
        self.threads = ThreadPoolExecutor(settings.workers)

    def submit(self, prompt: str, response: str, answer: str) -> Future[Score]:
        result: Future[Score] = Future()
        if self.settings.function:
            self.waiting.put(((prompt, response, answer), result))
            self.threads.submit(self._run_waiting)
            return result
        verdict = quick_verdict(response, answer, self.settings.strict)
        if isinstance(verdict, Question):
            return self.threads.submit(self._settle, verdict)
        result.set_result(Score(1.0 if verdict else -1.0))
        return result

    def vote(self, response: str, correct: bool) -> str | None:
        """A text that is the same for equivalent answers. With the user's reward, any response counts as an answer."""
        own = self.settings.function
        if self.settings.strict and not own:
            return strict_answer(response)
        given = plain(final_answer(response) or "")
        if (value := number(given)) is not None:
            return str(value)
        if given and not own and not correct and is_mathematics(given):  # correct answers vote together anyway
            with suppress(WorkerFailed), self._worker() as worker:
                return worker.call((given, None), self.seconds)
        return given or (response.strip() if own else None)

    def close(self) -> None:
        """Without waiting for calls in progress: an error elsewhere may be waiting to be reported."""
        for worker in self.workers:
            worker.close()
        self.threads.shutdown(wait=False, cancel_futures=True)

    @contextmanager
    def _worker(self) -> Iterator[Worker]:
        worker = self.idle.get()
        try:
            yield worker
        finally:
            self.idle.put(worker)

    def _settle(self, question: Question) -> Score:
        try:
            with self._worker() as worker:
                return Score(1.0 if worker.call(question, self.seconds) else -1.0)
        except WorkerFailed as failed:
            return self._score(None if failed.timed_out else str(failed), question.given)

    def _run_waiting(self) -> None:
        taken: list[tuple[Call, Future[Score]]] = []
        with suppress(queue.Empty):
            while len(taken) < (self.settings.concurrency if self.is_async else 1):
                call, result = self.waiting.get_nowait()
                if result.set_running_or_notify_cancel():
                    taken.append((call, result))
        try:
            outcomes = self._outcomes([call for call, _ in taken]) if taken else []
        except Exception as error:  # a worker that cannot start is no response's fault
            for _, result in taken:
                result.set_exception(error)
            return
        for (call, result), outcome in zip(taken, outcomes, strict=True):
            result.set_result(self._score(outcome, call[1]))

    def _outcomes(self, calls: list[Call]) -> list[Outcome]:
        try:
            with self._worker() as worker:  # an async function gets the chance to end its own late calls
                return worker.call(tuple(calls), self.seconds + self.is_async)
        except WorkerFailed as failed:
            if len(calls) == 1:
                return [None if failed.timed_out else str(failed)]
        return [self._outcomes([call])[0] for call in calls]  # so that only the culprit fails

    def _score(self, outcome: Outcome, text: str) -> Score:
        if isinstance(outcome, float):
            return Score(outcome)
        name = f"reward.function {self.settings.function}" if self.settings.function else "math-verify"
        problem = outcome or f"took more than reward.timeout_seconds ({self.seconds:g})"
        return Score(self.settings.on_failure, Failure(outcome is None, f"{name} {problem} on {text[:80]!r}"))
