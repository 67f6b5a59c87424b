"""Requests and their completions, what an engine needs of the trainer, and what one in the ranks offers."""

from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
from torch import Tensor

from megatron_dgpo.samples import Episode, Logprobs, Mask, Routes, Sample, Score, TokenIds, Versions

T = TypeVar("T")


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
class Completion:
    response_ids: TokenIds
    logprobs: Logprobs
    """Under the distribution that was sampled from: after temperature and top-p."""
    truncated: bool
    versions: Versions = ()
    routes: Routes | None = None
    """Of the prompt too."""
    home: int | None = None
    """The replica or server whose cache held it last."""
    mask: Mask | None = None
    episode: Episode | None = None
    """These two only once all of its turns are over."""

    def sample(self, request: "Request", score: Score) -> Sample:
        ids = request.prompt_ids, self.response_ids
        episode = self.episode and self.episode._replace(messages=())  # every rank gets every sample
        return Sample(*ids, score, self.logprobs, self.truncated, self.versions, self.routes, self.mask, episode)

    def followed_by(self, ids: TokenIds) -> "Completion":
        """Tokens that were not sampled. They count with the version before them."""
        versions = (*self.versions[:-1], *((version, count + len(ids)) for version, count in self.versions[-1:]))
        logprobs = np.pad(self.logprobs, (0, len(ids)))
        return replace(self, response_ids=np.append(self.response_ids, ids), logprobs=logprobs, versions=versions)


@dataclass(frozen=True, eq=False)
class Request:
    prompt_ids: TokenIds
    seed: int
    temperature: float
    """0 is greedy."""
    top_p: float
    max_tokens: int
    begun: Completion | None = None
    """The start of the response, from an earlier step or turn."""
    home: int | None = None
    """Where its prompt may still be cached."""

    def remainder(self) -> "Request":
        """What an engine is asked. The seed changes, since some engines would repeat their random numbers."""
        if self.begun is None:
            return self
        ids = self.begun.response_ids
        seed = int(np.random.default_rng([self.seed, len(ids)]).integers(2**62))
        prompt, room = np.append(self.prompt_ids, ids), self.max_tokens - len(ids)
        return Request(prompt, seed, self.temperature, self.top_p, room, home=self.begun.home)

    def joined(self, rest: Completion) -> Completion:
        if (begun := self.begun) is None:
            return rest
        ids, logprobs = np.append(begun.response_ids, rest.response_ids), np.append(begun.logprobs, rest.logprobs)
        routes = rest.routes
        if routes is not None and begun.routes is not None:  # those under which each token was sampled
            routes = np.append(begun.routes, routes[len(begun.routes) :])
        return Completion(ids, logprobs, rest.truncated, begun.versions + rest.versions, routes, rest.home)


class Load(NamedTuple):
    slots: int
    """Responses at once."""
    capacity: int = 0
    """Of the cache, in tokens; 0 if it has none of a fixed size."""
    used: int = 0
    preemptions: int = 0
    tokens: int = 0
    """Sampled so far. Like the preemptions, it never goes down."""


class Replica(Protocol):
    """One copy of the model in the training ranks: token ids in, token ids out. Its ranks make the same calls."""

    members: int
    """That many neighbouring ranks make one."""

    def serving(self, policy: WeightSource) -> AbstractContextManager[None]:
        """Take the policy's weights and be ready to generate. On leaving, give the device back to training."""

    def add(self, key: int, request: Request) -> None: ...

    def abort(self, keys: Collection[int]) -> dict[int, Completion]:
        """What those that had begun had got to."""

    def step(self) -> list[tuple[int, Completion]]:
        """Sample about one token of each response. Returns those that have ended."""

    def load(self) -> Load: ...

    def agree(self, value: T) -> T:
        """Returns the first member's value. Raises if the members have not done the same work so far."""
