"""Defines requests, completions, and the interfaces of the trainer and of a colocated replica that engines use."""

from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
from torch import Tensor

from megatron_dgpo.samples import Episode, Logprobs, Mask, Routes, Sample, Score, TokenIds, Versions

T = TypeVar("T")


class WeightSource(Protocol):
    """Defines what a rollout engine needs from the trainer: the policy's weights, their version, and offloading."""

    version: int
    """Counts the steps for which the policy has been trained."""

    @property
    def origin(self) -> str:
        """Identifies the weights that the policy started from."""

    def offloaded(self) -> AbstractContextManager[None]:
        """Moves all of the trainer's state but the policy's weights off the GPU, and back on leaving."""

    def weights(self) -> Iterator[tuple[str, Tensor]]:
        """Yields the current policy's tensors under their Hugging Face names. Every rank must read to the end."""


@dataclass(frozen=True, eq=False)
class Completion:
    response_ids: TokenIds
    logprobs: Logprobs
    """These are the log-probabilities of the distribution that was sampled from, after temperature and top-p."""
    truncated: bool
    versions: Versions = ()
    routes: Routes | None = None
    """These are the experts that each token was routed to, for the prompt's tokens too."""
    replica: int | None = None
    """This replica or server had the response in its KV cache last."""
    mask: Mask | None = None
    episode: Episode | None = None
    """The mask and the episode are set once the response's last turn is over."""
    score: Score | None = None
    prompt_ids: TokenIds | None = None
    """An episode has its own prompt, since an environment may add a first message to the request's."""

    def sample(self, request: "Request", score: Score) -> Sample:
        prompt_ids = request.prompt_ids if self.prompt_ids is None else self.prompt_ids
        ids = prompt_ids, self.response_ids
        episode = self.episode and self.episode.without_texts()  # every rank gets every sample
        return Sample(*ids, score, self.logprobs, self.truncated, self.versions, self.routes, self.mask, episode)

    def followed_by(self, ids: TokenIds) -> "Completion":
        """Returns a copy with unsampled tokens appended, such as a tool's. They get the last token's policy version."""
        versions = self.versions
        if versions:
            version, count = versions[-1]
            versions = (*versions[:-1], (version, count + len(ids)))
        logprobs = np.pad(self.logprobs, (0, len(ids)))
        return replace(self, response_ids=np.append(self.response_ids, ids), logprobs=logprobs, versions=versions)


@dataclass(frozen=True, eq=False)
class Request:
    prompt_ids: TokenIds
    seed: int
    temperature: float
    """A temperature of 0 means greedy decoding."""
    top_p: float
    max_tokens: int
    partial: Completion | None = None
    """This is the start of the response, from a partial rollout or an earlier turn."""
    replica: int | None = None
    """This replica may still have the prompt in its KV cache."""
    draw: int | None = None
    """This is the draw number of the prompt, if it is one of training's."""
    resumed_tokens: int = 0
    """This many of the prompt's last tokens were sampled in the present turn, so a stop text may begin in them."""
    top_k: int = 0
    """Only this many of the likeliest tokens can be sampled. With 0, all can."""

    def remainder(self) -> "Request":
        """Returns the request for the rest of the response. It has a new seed, so no random number repeats."""
        if self.partial is None:
            return self
        ids = self.partial.response_ids
        seed = int(np.random.default_rng([self.seed, len(ids)]).integers(2**62))
        prompt, room = np.append(self.prompt_ids, ids), self.max_tokens - len(ids)
        rest = Request(prompt, seed, self.temperature, self.top_p, room, None, self.partial.replica, self.draw)
        return replace(rest, resumed_tokens=len(ids), top_k=self.top_k)

    def next_turn(self, limit: int | None = None) -> "Request":
        """Returns the request for the turn that follows `partial`. A stop text in an earlier turn does not end it."""
        rest = self.remainder()
        return replace(rest, max_tokens=min(rest.max_tokens, limit or rest.max_tokens), resumed_tokens=0)

    def joined(self, rest: Completion) -> Completion:
        if (start := self.partial) is None:
            return rest
        ids, logprobs = np.append(start.response_ids, rest.response_ids), np.append(start.logprobs, rest.logprobs)
        routes = rest.routes
        if routes is not None and start.routes is not None:  # each token keeps the routes that it was sampled with
            routes = np.append(start.routes, routes[len(start.routes) :])
        return Completion(ids, logprobs, rest.truncated, start.versions + rest.versions, routes, rest.replica)


class Load(NamedTuple):
    slots: int
    """The replica can run this many responses at once."""
    capacity: int = 0
    """The KV cache holds this many tokens. It is 0 if the cache has no fixed size."""
    used: int = 0
    preemptions: int = 0
    tokens: int = 0
    """Counts the tokens sampled so far. Like the preemptions, it never goes down."""


class Replica(Protocol):
    """This is one copy of the model in the training ranks. All of its ranks make the same calls."""

    size: int
    """The replica is split over this many neighbouring ranks by tensor parallelism."""

    def serving(self, policy: WeightSource) -> AbstractContextManager[None]:
        """Loads the policy's weights and gets ready to generate. On leaving, it gives the GPU back to training."""

    def add(self, key: int, request: Request) -> None: ...

    def abort(self, keys: Collection[int]) -> dict[int, Completion]:
        """Cancels these requests, and returns the partial response of each one that had begun."""

    def step(self) -> list[tuple[int, Completion]]:
        """Runs one decode step, and returns the responses that have ended."""

    def load(self) -> Load: ...

    def broadcast(self, value: T) -> T:
        """Broadcasts the value from the replica's first rank to its others. Raises if those ranks have diverged."""
