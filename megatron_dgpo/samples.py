"""Defines the records that pass from rollouts to training."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

# These are arrays because a full-size step holds about 10^8 tokens, and every rank receives them all.
TokenIds: TypeAlias = NDArray[np.int32]
Logprobs: TypeAlias = NDArray[np.float32]
Mask: TypeAlias = NDArray[np.bool_]
Message: TypeAlias = dict[str, Any]
Routes: TypeAlias = NDArray[np.uint8]
"""These are the experts that each input token was routed to in each layer: [input, layers, active], flattened."""
Versions: TypeAlias = tuple[tuple[int, int], ...]
"""This says which policy versions sampled a response, as (steps trained, token count) for each span of tokens."""


class Failure(NamedTuple):
    """Says why a response could not be scored."""

    timed_out: bool
    message: str
    is_wrong_answer: bool = False
    """This is true if the built-in grader met a limit. The response caused that, so it is scored as wrong."""


def describe_failures(failures: Sequence[Failure], responses: int) -> str:
    """Counts the failures of each kind, and gives the first cause."""
    said = []
    for is_wrong_answer, outcome in ((False, "could not be scored"), (True, "met the grader's limits, and are wrong")):
        if some := [one for one in failures if one.is_wrong_answer == is_wrong_answer]:
            said.append(f"{len(some)} of {responses} responses {outcome}; first, {some[0].message}")
    return ". Also, ".join(said)


class Score(NamedTuple):
    reward: float
    """This is NaN if the response is declined, because scoring failed or every reward function abstained."""
    failure: Failure | None = None
    correct: bool | None = None
    """This is None if there is no verdict."""
    parts: dict[str, float] | None = None
    source: str = ""
    """This is the row's data_source."""
    graded: bool = False
    """This is true if the reward gives degrees and not verdicts, so that its source has no accuracy."""
    seconds: float = 0.0
    """Scoring took this long."""

    @property
    def declined(self) -> bool:
        return math.isnan(self.reward)

    @property
    def failed(self) -> bool:
        """Returns whether the response could not be scored. It has a reward only if reward.on_failure is set."""
        return self.failure is not None and not self.failure.is_wrong_answer

    @property
    def is_correct(self) -> bool | None:
        """Returns the verdict that may be reported, which is None after a failure and for a graded reward."""
        return None if self.graded or self.failed else self.correct


class Episode(NamedTuple):
    """Records a multi-turn response's interaction with tools or an environment."""

    turns: int
    calls: int
    """This counts the calls to tools and to the environment's `step`."""
    failed_calls: int
    seconds: float
    """The response waited this long for those calls."""
    out_of_turns: bool = False
    first_error: str = ""
    messages: tuple[Message, ...] = ()
    """These are all the messages that follow the prompt."""
    reward: dict[str, float] | None = None
    """This is the environment's reward, as a score and its named parts."""
    failure: Failure | None = None
    """This says why the environment failed, if it did."""
    thinking: bool = False
    """This is true if the last turn began inside a thinking block."""
    prompt: tuple[Message, ...] = ()
    """These are the prompt's messages, if the environment has added a first message to them."""
    cut_turns: int = 0
    """This counts the turns that reached rollout.max_turn_tokens."""
    malformed_calls: int = 0
    """This counts the tool calls that could not be parsed, or had an unknown name or wrong arguments."""
    tool_rewards: tuple[float, ...] = ()
    tool_metrics: tuple[dict[str, Any], ...] = ()
    """These two have an item for each tool call: what the tool returned beside its text, or else 0 and {}."""

    def without_texts(self) -> "Episode":
        """Returns a copy without the messages and the non-numeric tool metrics, which the run's metrics do not need."""
        numbers = ({key: x for key, x in one.items() if isinstance(x, int | float)} for one in self.tool_metrics)
        return self._replace(messages=(), prompt=(), tool_metrics=tuple(numbers))


def well_formed_share(episodes: Sequence[Episode]) -> float | None:
    """Returns the share of the episodes' tool calls that were well formed, or None if there were no calls."""
    calls = sum(len(one.tool_rewards) for one in episodes)
    return 1 - sum(one.malformed_calls for one in episodes) / calls if calls else None


@dataclass(frozen=True, eq=False)
class Sample:
    prompt_ids: TokenIds
    response_ids: TokenIds
    """These include the EOS token if one was sampled."""
    score: Score
    logprobs: Logprobs | None = None
    """This is the log-probability of each response token under the distribution that it was sampled from."""
    truncated: bool = False
    versions: Versions = ()
    routes: Routes | None = None
    mask: Mask | None = None
    """The loss mask is False for tokens that the model only reads, such as a tool's result. None means all True."""
    episode: Episode | None = None

    @property
    def reward(self) -> float:
        """Returns the reward before any length penalty."""
        return self.score.reward

    @property
    def input_length(self) -> int:
        """Returns the number of tokens that the model reads. The last token is only a target."""
        return len(self.prompt_ids) + len(self.response_ids) - 1

    @property
    def shared_length(self) -> int:
        """Returns the length of a group's shared prefix. It omits the last prompt token, which predicts a response."""
        return len(self.prompt_ids) - 1

    @property
    def trained_length(self) -> int:
        """Returns the number of response tokens that are trained on, which is T in the paper."""
        return len(self.response_ids) if self.mask is None else int(np.count_nonzero(self.mask))

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in vars(self).values() if isinstance(array, np.ndarray))

    def penalised_length(self, limit: int) -> int:
        """Returns the length for the length penalty: the token count, or `limit` for a truncated multi-turn response.

        Such a response may be short only because a tool's result did not fit and was left out.
        """
        return limit if self.truncated and self.mask is not None else len(self.response_ids)

    def trained(self, values: np.ndarray) -> np.ndarray:
        """Selects the trained tokens: it maps `values` from [response] to [T]."""
        return values if self.mask is None else values[self.mask]


Group: TypeAlias = list[Sample]
"""A group holds the responses to one prompt."""


def scored(groups: list[Group]) -> list[Group]:
    """Returns the groups without the responses whose reward is NaN (declined), and drops groups that become empty."""
    return [rest for group in groups if (rest := [sample for sample in group if not sample.score.declined])]


class WeightedSample(NamedTuple):
    """Holds a sample with its advantage and its weight in the loss."""

    sample: Sample
    advantage: float = 0
    loss_weight: float = 0
    """Each of the sample's tokens has this weight in the loss of the whole update, over all ranks."""
