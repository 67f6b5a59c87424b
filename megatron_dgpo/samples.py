"""The record that passes from rollouts to training."""

from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

# Arrays, not lists: a full-size step holds some 10^8 tokens, and every rank receives them all.
TokenIds: TypeAlias = NDArray[np.int32]
Logprobs: TypeAlias = NDArray[np.float32]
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

    @property
    def reward(self) -> float:
        """Before any length penalty."""
        return self.score.reward

    @property
    def input_length(self) -> int:
        """Tokens that the model reads: the last one is only ever a target."""
        return len(self.prompt_ids) + len(self.response_ids) - 1


Group: TypeAlias = list[Sample]
"""The responses to one prompt."""


class WeightedSample(NamedTuple):
    """A sample with what the loss needs to know of it."""

    sample: Sample
    advantage: float = 0
    share: float = 0
    """The part that each of its tokens has in the loss of the whole update, over all ranks."""
