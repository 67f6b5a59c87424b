"""The record that passes from rollouts to training."""

from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

# Arrays, not lists: a full-size step holds some 10^8 tokens, and every rank receives them all.
TokenIds: TypeAlias = NDArray[np.int32]
Logprobs: TypeAlias = NDArray[np.float32]
Mask: TypeAlias = NDArray[np.bool_]
Message: TypeAlias = dict[str, Any]
Routes: TypeAlias = NDArray[np.uint8]
"""The experts that each input token took in each layer: [input, layers, active], flattened."""
Versions: TypeAlias = tuple[tuple[int, int], ...]
"""From a server: (steps that the sampling weights had been trained, token count) for each stretch of a response."""


class Failure(NamedTuple):
    """Why a response could not be scored."""

    timed_out: bool
    message: str


class Score(NamedTuple):
    reward: float
    """NaN if every function declined to score it, as TRL's may."""
    failure: Failure | None = None
    correct: bool | None = None
    """Given only where that is not simply a reward above 0."""
    parts: dict[str, float] | None = None
    source: str = ""
    """The row's data_source."""

    @property
    def is_correct(self) -> bool:
        return self.reward > 0 if self.correct is None else self.correct


class Episode(NamedTuple):
    """What happened between a response's turns."""

    turns: int
    calls: int
    """Of tools, and of the environment's `step`."""
    failed_calls: int
    seconds: float
    """Spent waiting for them."""
    out_of_turns: bool = False
    first_error: str = ""
    messages: tuple[Message, ...] = ()
    """All that follow the prompt."""
    reward: dict[str, float] | None = None
    """The environment's: a score and its parts."""
    failure: Failure | None = None
    """The environment's own."""
    thinking: bool = False
    """The last turn began inside a thinking block."""


@dataclass(frozen=True, eq=False)
class Sample:
    prompt_ids: TokenIds
    response_ids: TokenIds
    """With the end token, if one was sampled."""
    score: Score
    logprobs: Logprobs | None = None
    """Of each response token, under the distribution that it was sampled from."""
    truncated: bool = False
    versions: Versions = ()
    routes: Routes | None = None
    mask: Mask | None = None
    """False for the response tokens that the model only reads, such as a tool's. None if it sampled them all."""
    episode: Episode | None = None

    @property
    def reward(self) -> float:
        """Before any length penalty."""
        return self.score.reward

    @property
    def input_length(self) -> int:
        """Tokens that the model reads: the last one is only ever a target."""
        return len(self.prompt_ids) + len(self.response_ids) - 1

    @property
    def trained_length(self) -> int:
        """The paper's T."""
        return len(self.response_ids) if self.mask is None else int(np.count_nonzero(self.mask))

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in vars(self).values() if isinstance(array, np.ndarray))

    def spent(self, limit: int) -> int:
        """Its length, for a penalty. An episode that met a limit may be short: the result that did not fit is gone."""
        return limit if self.truncated and self.mask is not None else len(self.response_ids)

    def trained(self, values: np.ndarray) -> np.ndarray:
        """From [response] to [T]."""
        return values if self.mask is None else values[self.mask]


Group: TypeAlias = list[Sample]
"""The responses to one prompt."""


class WeightedSample(NamedTuple):
    """A sample with what the loss needs to know of it."""

    sample: Sample
    advantage: float = 0
    loss_weight: float = 0
    """The part that each of its tokens has in the loss of the whole update, over all ranks."""
