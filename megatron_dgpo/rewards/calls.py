"""Sends the calls of the user's reward functions to worker processes, and records what each try gave."""

from collections.abc import Sequence
from dataclasses import dataclass

from megatron_dgpo.errors import DgpoError
from megatron_dgpo.rewards import functions
from megatron_dgpo.rewards.functions import Reply, Reward, too_slow
from megatron_dgpo.rewards.inputs import RewardInput
from megatron_dgpo.rewards.results import failed_score
from megatron_dgpo.runtime.workers import WorkerFailed, WorkerPool

_DEFAULT_SECONDS = 300.0
_MOST_LOST_IN_A_ROW = 128


@dataclass
class Call:
    """Holds one function's call on one response, or on one group if the function is batched."""

    label: str
    inputs: dict[int, RewardInput]
    """The keys are the places of the responses among those that were submitted together."""
    reply: Reply | None = None
    seconds: float = 0.0
    """This is the time of all tries."""
    alone: bool = False
    """A call that has lost its worker shares none again, so that only the one at fault keeps failing."""

    @property
    def is_open(self) -> bool:
        return self.reply is None or self.reply.may_pass


class Caller:
    def __init__(self, reward: Reward) -> None:
        self.settings, self.conventions = reward.settings, reward.conventions
        self.seconds = self.settings.timeout_seconds or _DEFAULT_SECONDS
        factory, arguments = f"{functions.__name__}:start", (self.settings, self.seconds)
        self.pool = WorkerPool(factory, arguments, self.settings.memory_megabytes, self.settings.workers, gradual=True)
        self.lost_in_a_row = dict.fromkeys(self.conventions, 0)

    def try_once(self, calls: Sequence[Call]) -> None:
        """Makes each call. Those of async functions overlap in one worker."""
        together = []
        for call in calls:
            if self.conventions[call.label].is_async and not call.alone:
                together.append(call)
            else:
                self._send([call])
        if together:
            self._send(together)

    def _send(self, calls: list[Call]) -> None:
        self._check_workers(calls[0])
        limit = self.seconds * max(len(call.inputs) for call in calls)
        if self.conventions[calls[0].label].is_async:
            limit += 1  # The worker needs a moment in which to cancel its own late calls.
        asked = tuple((call.label, list(call.inputs.values())) for call in calls)
        replies, seconds = self.pool.timed_call(asked, limit)
        if isinstance(replies, WorkerFailed):
            self.lost_in_a_row[calls[0].label] += 1
            problem = too_slow(self.seconds) if replies.timed_out else str(replies)
            may_pass = not replies.timed_out or len(calls) > 1  # Any one of several calls may have blocked the rest.
            for call in calls:
                score = failed_score(self.conventions[call.label].entry.function, problem, replies.timed_out)
                call.reply, call.alone = Reply([score] * len(call.inputs), seconds, may_pass), True
                call.seconds += seconds
            return
        for call, reply in zip(calls, replies, strict=True):
            self.lost_in_a_row[call.label] = 0
            call.reply = reply
            call.seconds += reply.seconds

    def _check_workers(self, call: Call) -> None:
        """Ends the run if a function loses every worker, since starting a new one for each response takes hours."""
        lost = self.lost_in_a_row[call.label]
        if lost >= max(_MOST_LOST_IN_A_ROW, 4 * self.settings.workers) and self.settings.max_failure_rate < 1:
            raise DgpoError(
                f"reward.function {self.conventions[call.label].entry.function} lost its process or "
                f"{too_slow(self.seconds)} in {lost} calls in a row, which only reward.max_failure_rate=1 allows"
            )
