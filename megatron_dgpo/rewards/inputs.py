"""All that a reward may know of a response and its problem."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from megatron_dgpo.samples import Episode, Failure, Score

Text = str | Callable[[], str]
"""A function is called off the caller's thread, and only if it is needed: making text from ids takes time."""


class RewardInput(NamedTuple):
    prompt: str
    """The last thing that the user said."""
    response: Text
    answer: str
    accepted: Sequence[str] = ()
    """For the built-in reward, where that is not just `answer`: any one of these is right."""
    choices: Sequence[str] = ()
    thinking: bool = False
    """The prompt has opened a thinking block."""
    source: str = ""
    truncated: bool = False
    row: Mapping[str, Any] = {}
    """The columns that the reward reads."""
    ground_truth: Any = None
    """The answer, in the type that the file has."""
    messages: Sequence[Mapping[str, Any]] = ()
    """The prompt, if it is a conversation."""
    response_ids: Any = ()
    raw_response: Text = ""
    """With special tokens."""
    progress: tuple[int, int] = (0, 0)
    """Steps trained, of how many."""
    episode: Episode | None = None
    tagged_response: Text = ""
    """The built-in reward reads this instead of `response` if that lacks special tags such as `<think>`."""
    built_in: Score | Failure | None = None
    """The scorer puts the built-in reward here if it is one of several functions."""

    @property
    def prompt_messages(self) -> list[Mapping[str, Any]]:
        return list(self.messages) or [{"role": "user", "content": self.prompt}]

    @property
    def replies(self) -> list[Mapping[str, Any]]:
        return list(self.episode.messages) if self.episode else [{"role": "assistant", "content": self.response}]

    def spelt_out(self, needs: "Needs") -> "RewardInput":
        def text(value: Text) -> str:
            return value() if callable(value) else value

        response, tagged = text(self.response), text(self.tagged_response)
        return self._replace(
            response=response,
            tagged_response="" if tagged == response else tagged,
            raw_response=text(self.raw_response) if "raw_response" in needs.fields else "",
            response_ids=np.asarray(self.response_ids).tolist() if "response_ids" in needs.fields else (),
            episode=self.episode._replace(messages=())
            if self.episode and "messages" not in needs.fields
            else self.episode,
        )


class Needs(NamedTuple):
    """What a run's reward reads."""

    built_in: bool = True
    own: bool = False
    fields: frozenset[str] = frozenset()
    """Of a `Case`, among those that cost time or memory."""
    columns: frozenset[str] = frozenset()
    required: frozenset[str] = frozenset()
    """The columns without which it cannot be called."""
    every_column: bool = False
    groups: bool = False
    """It takes a batch, so it gets a group's responses together."""

    def union(self, other: "Needs") -> "Needs":
        return Needs(*(mine | theirs for mine, theirs in zip(self, other, strict=True)))  # type: ignore[operator]
