"""Scores responses while generation goes on. All that can be slow runs in worker processes."""

import inspect
import queue
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress

from megatron_dgpo.config.schema import RewardConfig
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.grading import user_reward
from megatron_dgpo.grading.answers import SYMBOLIC, SYMBOLIC_SECONDS, Question, is_mathematics, quick_verdict
from megatron_dgpo.grading.extract import final_answer
from megatron_dgpo.grading.numbers import number, plain
from megatron_dgpo.grading.strict import strict_answer
from megatron_dgpo.grading.user_reward import Call, Outcome
from megatron_dgpo.grading.worker import Worker, WorkerFailed
from megatron_dgpo.samples import Failure, Score

_OWN_SECONDS = 300.0
_CROWDED_SECONDS = 1.0  # once calls have queued this long for a worker, more are started
Text = str | Callable[[], str]
"""A function is called off the caller's thread: making text from ids takes time."""


class Scorer:
    def __init__(self, settings: RewardConfig) -> None:
        self.settings, own = settings, settings.function
        self.seconds = settings.timeout_seconds or (_OWN_SECONDS if own else SYMBOLIC_SECONDS)
        self.is_async = bool(own and inspect.iscoroutinefunction(user_reward.load_reward(own)))
        factory, arguments = (f"{user_reward.__name__}:start", (own, self.seconds)) if own else (SYMBOLIC, ())
        self.workers = [Worker(factory, arguments, settings.memory_megabytes) for _ in range(settings.workers)]
        self.idle: queue.LifoQueue[Worker] = queue.LifoQueue()
        self.started, self.starting, self.lock = 0, set[Worker](), threading.Lock()
        self.queued_seconds = 0.0
        self.waiting: queue.SimpleQueue[tuple[str, Text, str, Future[Score]]] = queue.SimpleQueue()
        self.threads = ThreadPoolExecutor(settings.workers)
        if own or not settings.strict:
            self._start_more()

    def submit(self, prompt: str, response: Text, answer: str) -> Future[Score]:
        """Returns at once."""
        result: Future[Score] = Future()
        self.waiting.put((prompt, response, answer, result))
        self.threads.submit(self._run_waiting)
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

    def _start_more(self) -> None:
        """As many again, in the background: no response waits for their imports, and a light load starts few."""

        def start(worker: Worker) -> None:
            with suppress(DgpoError, WorkerFailed):  # its first call tries again, and can report the cause
                worker.start()
            self.idle.put(worker)
            self.starting.remove(worker)

        with self.lock:
            for worker in [] if self.starting else self.workers[self.started : max(1, 2 * self.started)]:
                self.started += 1
                self.starting.add(worker)
                threading.Thread(target=start, args=(worker,), daemon=True).start()

    @contextmanager
    def _worker(self) -> Iterator[Worker]:
        asked, worker = time.monotonic(), None
        while worker is None:
            with suppress(queue.Empty):
                worker = self.idle.get(timeout=_CROWDED_SECONDS)
            if not self.starting:
                self.queued_seconds += time.monotonic() - asked
            asked = time.monotonic()
            if self.queued_seconds > _CROWDED_SECONDS:
                self.queued_seconds = 0
                self._start_more()
        try:
            yield worker
        finally:
            self.idle.put(worker)

    def _run_waiting(self) -> None:
        taken: list[tuple[str, Text, str, Future[Score]]] = []
        with suppress(queue.Empty):
            while len(taken) < (self.settings.concurrency if self.is_async else 1):
                if (one := self.waiting.get_nowait())[-1].set_running_or_notify_cancel():
                    taken.append(one)
        try:
            calls = [(prompt, text() if callable(text) else text, answer) for prompt, text, answer, _ in taken]
            scores = self._own(calls) if self.settings.function else [self._built_in(*call[1:]) for call in calls]
        except Exception as error:  # a worker that cannot start is no response's fault
            for *_, result in taken:
                result.set_exception(error)
            return
        for (*_, result), score in zip(taken, scores, strict=True):
            result.set_result(score)

    def _built_in(self, response: str, answer: str) -> Score:
        verdict = quick_verdict(response, answer, self.settings.strict)
        if isinstance(verdict, Question):
            try:
                with self._worker() as worker:
                    return Score(1.0 if worker.call(verdict, self.seconds) else -1.0)
            except WorkerFailed as failed:
                return self._score(None if failed.timed_out else str(failed), verdict.given)
        return Score(1.0 if verdict else -1.0)

    def _own(self, calls: list[Call]) -> list[Score]:
        outcomes = self._outcomes(calls) if calls else []
        return [self._score(outcome, call[1]) for call, outcome in zip(calls, outcomes, strict=True)]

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
