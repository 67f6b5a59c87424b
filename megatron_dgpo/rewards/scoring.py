"""Scores responses while generation continues, and tries failed calls again. Slow work runs in worker processes."""

import math
import threading
import time
from collections import deque
from collections.abc import Mapping
from concurrent.futures import Future, InvalidStateError, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field

from megatron_dgpo.config.reward import BUILT_IN, ENVIRONMENT, TOOLS, RewardConfig
from megatron_dgpo.rewards.built_in import BuiltInReward
from megatron_dgpo.rewards.calls import Call, Caller
from megatron_dgpo.rewards.functions import Reward
from megatron_dgpo.rewards.inputs import RewardInput
from megatron_dgpo.rewards.results import BadResult, combine, score_or_failure
from megatron_dgpo.runtime.stopping import STOP, Stopped
from megatron_dgpo.samples import Failure, Score

BACK_OFF_SECONDS = (0.5, 2.0)
"""These are the waits before the second try and the third."""
_POLL_SECONDS = 0.05


@dataclass(eq=False)
class _Batch:
    """Holds the responses that were submitted together, and the calls that score them."""

    inputs: list[RewardInput]
    future: Future[list[Score]] = field(default_factory=Future)
    """It stays pending until it has its result, so that the caller can cancel any try that has not begun."""
    calls: list[Call] = field(default_factory=list)
    tries: int = 0
    due: float = 0.0

    def end(self, result: list[Score] | Exception) -> None:
        with suppress(InvalidStateError):  # The future was cancelled.
            if isinstance(result, Exception):
                self.future.set_exception(Stopped(STOP.reason) if STOP.reason else result)
            else:
                self.future.set_result(result)


class Scorer:
    def __init__(self, settings: RewardConfig, graded: set[str] | None = None) -> None:
        self.settings, self.reward = settings, Reward(settings)
        self.graded = set() if graded is None else graded
        """On rank 0, steps and evaluations note here each data_source for which the reward has proved graded."""
        self.built_in, self.caller = BuiltInReward(settings), Caller(self.reward)
        self.waiting: deque[_Batch] = deque()
        self.backing_off: set[_Batch] = set()
        self.closed = threading.Event()
        self.threads = ThreadPoolExecutor(settings.workers)
        if self.reward.conventions:
            self.caller.pool.grow()
            threading.Thread(target=self._end_back_offs, daemon=True).start()
        elif self.reward.needs.built_in and not settings.strict:
            self.built_in.pool.grow()

    def submit(self, *inputs: RewardInput) -> Future[list[Score]]:
        """Queues the inputs and returns at once. A batched reward function receives them as one batch.

        After a stop request, the future raises `Stopped` in place of a failure, which the stop may have caused.
        """
        batch = _Batch(list(inputs))
        self.waiting.append(batch)
        self.threads.submit(self._run_waiting)
        return batch.future

    def vote(self, item: RewardInput, correct: bool) -> str | None:
        return self.built_in.vote(item, correct, self.reward.correctness.is_built_in)

    def close(self) -> None:
        """Kills the workers without waiting for their calls, which could delay the report of an error elsewhere."""
        self.closed.set()
        self.caller.pool.close()
        self.built_in.pool.close()
        self.threads.shutdown(wait=False, cancel_futures=True)
        for batch in (*self.backing_off.copy(), *self.waiting.copy()):
            batch.future.cancel()

    def _run_waiting(self) -> None:
        taken: list[_Batch] = []
        room = self.settings.concurrency if self.reward.is_async else 1
        with suppress(IndexError):
            while room > 0:
                if not (batch := self.waiting.popleft()).future.cancelled():
                    taken.append(batch)
                    room -= len(batch.inputs)
        try:
            for batch in taken:
                if not batch.tries:
                    batch.inputs = [item.decoded(self.reward.needs) for item in batch.inputs]
                    batch.calls = self._calls(batch.inputs)
            self.caller.try_once([call for batch in taken for call in batch.calls if call.is_open])
            for batch in taken:
                self._end_try(batch)
        except Exception as error:  # If a worker cannot start, the run fails rather than the response.
            for batch in taken:
                batch.end(error)

    def _end_try(self, batch: _Batch) -> None:
        batch.tries += 1
        if batch.tries <= len(BACK_OFF_SECONDS) and any(call.is_open for call in batch.calls):
            batch.due = time.monotonic() + BACK_OFF_SECONDS[batch.tries - 1]
            self.backing_off.add(batch)
        else:
            scores = [self._score(item, place, batch.calls) for place, item in enumerate(batch.inputs)]
            if STOP.reason and any(score.failure for score in scores):
                batch.end(Stopped(STOP.reason))
            elif not self.closed.is_set():
                batch.end(scores)
        if self.closed.is_set():
            batch.future.cancel()

    def _end_back_offs(self) -> None:
        """Puts each batch at the front of the queue once it has waited. The wait holds no worker and no thread."""
        while not self.closed.wait(_POLL_SECONDS):
            for batch in self.backing_off.copy():
                if reason := STOP.reason:
                    self.backing_off.remove(batch)
                    batch.end(Stopped(reason))
                elif batch.due <= time.monotonic():
                    self.backing_off.remove(batch)
                    self.waiting.appendleft(batch)
                    with suppress(RuntimeError):  # The scorer has just been closed.
                        self.threads.submit(self._run_waiting)

    def _fixed_score(self, item: RewardInput) -> Score | None:
        """Returns the score of a response that no function needs to see."""
        if item.episode and item.episode.failure:
            return Score(math.nan, item.episode.failure)
        if item.truncated and self.settings.on_truncation is not None:
            return Score(self.settings.on_truncation, correct=False)
        return None

    def _calls(self, inputs: list[RewardInput]) -> list[Call]:
        places = [place for place, item in enumerate(inputs) if self._fixed_score(item) is None]
        calls = []
        for label, convention in self.reward.conventions.items():
            if not convention.batched:
                calls += [Call(label, {place: inputs[place]}) for place in places]
            elif places:
                calls.append(Call(label, dict(enumerate(inputs))))
        return calls

    def _score(self, item: RewardInput, place: int, calls: list[Call]) -> Score:
        own = [call for call in calls if place in call.inputs]
        seconds = sum(call.seconds / len(call.inputs) for call in own)
        if (score := self._fixed_score(item)) is None:
            results = {one.label: one.reply.scores[list(one.inputs).index(place)] for one in own if one.reply}
            scores = [results.get(one.label) or self._ours(one.function, item) for one in self.reward.functions]
            seconds += sum(one.seconds for one in scores)
            try:
                score = combine(self.reward.functions, scores, self.reward.correctness.verdict)
            except BadResult as problem:
                score = Score(math.nan, Failure(False, f"reward.function {problem}"))
            if score.failure:
                message = f"{score.failure.message} on {str(item.response)[:80]!r}"
                score = score._replace(failure=score.failure._replace(message=message))
        if score.failed and self.settings.on_failure is not None:
            score = score._replace(reward=self.settings.on_failure, correct=False)
        return score._replace(source=item.source, seconds=seconds)

    def _ours(self, function: str, item: RewardInput) -> Score:
        """Returns the built-in reward, the environment's or the tools'."""
        if function == BUILT_IN:
            return self.built_in.score(item)
        if function == TOOLS:
            return score_or_failure(TOOLS, sum(item.tool_rewards), {})
        return score_or_failure(ENVIRONMENT, item.episode and item.episode.reward, {})


class Scorers:
    """Holds the scorer of each data source. Sources whose reward settings are equal share one."""

    def __init__(self, rewards: Mapping[str, RewardConfig]) -> None:
        self.by_source: dict[str, Scorer] = {}
        self.graded: set[str] = set()
        """The scorers of the training data share this set, as they share the step's metrics."""
        for source, settings in rewards.items():
            same = (one for one in self.by_source.values() if one.settings.model_dump() == settings.model_dump())
            graded = self.graded if source.startswith("data.train") else None
            self.by_source[source] = next(same, None) or Scorer(settings, graded)

    def of_benchmark(self, name: str) -> Scorer:
        return self.by_source[f"data.eval.{name}"]

    def close(self) -> None:
        for scorer in set(self.by_source.values()):
            scorer.close()
