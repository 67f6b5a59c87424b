"""What an engine offers, and what it needs of the trainer."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Protocol

from torch import Tensor

from megatron_dgpo.samples import Logprobs, Sample, Score, TokenIds, Versions


class WeightSource(Protocol):
    """The trainer, as an engine sees it."""

    version: int
    """The steps that the policy has been trained."""

    @property
    def origin(self) -> str:
        """Identifies the weights that it started from."""

    def offloaded(self) -> AbstractContextManager[None]:
        """Inside, the device holds nothing of the trainer's but the policy's weights."""

    def weights(self) -> Iterator[tuple[str, Tensor]]:
        """The current policy under Hugging Face names, one tensor at a time. Every rank must read to the end."""


@dataclass(frozen=True, eq=False)
class Request:
    prompt_ids: TokenIds
    seed: int
    temperature: float
    """0 is greedy."""
    top_p: float
    max_tokens: int


@dataclass(frozen=True, eq=False)
class Completion:
    response_ids: TokenIds
    logprobs: Logprobs
    """Under the distribution that was sampled from: after temperature and top-p."""
    truncated: bool
    versions: Versions = ()

    def sample(self, request: Request, score: Score) -> Sample:
        ids = request.prompt_ids, self.response_ids
        return Sample(*ids, score.reward, self.logprobs, self.truncated, self.versions, score.failure)


class Generator(Protocol):
    """Token ids in, token ids out. Every rank makes the same calls."""

    yields_here: bool
    """False on a rank that never gets a response."""

    def serving(self, policy: WeightSource) -> AbstractContextManager[None]:
        """Take the policy's weights and be ready to generate. On leaving, give the device back to training."""

    def generate(self, requests: Sequence[Request]) -> Iterator[tuple[int, Completion]]:
        """Yield (index, completion) as responses finish. Each request is yielded on exactly one rank.

        Once a stop has been requested, the rest are dropped.
        """
