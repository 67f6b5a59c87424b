"""Defines what a reward function may read about a response and its problem."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from megatron_dgpo.samples import Episode

Text = str | Callable[[], str]
"""Decoding takes time, so a text may be a function, which is called off the caller's thread and only if needed."""


class RewardInput(NamedTuple):
    prompt: str
    """This is the last user message."""
    response: Text
    answer: str
    accepted: Sequence[str] = ()
    """If these are given, the built-in reward accepts any one of them instead of `answer`."""
    choices: Sequence[str] = ()
    thinking: bool = False
    """True if the prompt has opened a thinking block."""
    source: str = ""
    truncated: bool = False
    row: Mapping[str, Any] = {}
    """Holds the columns that the reward reads."""
    ground_truth: Any = None
    """Holds the answer in the type that it has in the data file."""
    messages: Sequence[Mapping[str, Any]] = ()
    """Holds the prompt if it is a conversation."""
    response_ids: Any = ()
    raw_response: Text = ""
    """This is the text of the whole response, including special tokens."""
    progress: tuple[int, int] = (0, 0)
    """Holds (steps trained, total steps)."""
    episode: Episode | None = None
    tagged_response: Text = ""
    """The built-in reward reads this instead of `response` if that lacks special tags such as `<think>`."""
    stop: Sequence[str] = ()
    """These are the texts of rollout.stop with which the response was sampled."""
    has_no_answer: bool = False
    """True if the row has no answer, which only distillation allows. The built-in reward then gives no score."""

    @property
    def prompt_messages(self) -> list[Mapping[str, Any]]:
        opened = self.episode.prompt if self.episode else ()
        return list(opened or self.messages) or [{"role": "user", "content": self.prompt}]

    @property
    def tool_rewards(self) -> list[float]:
        return list(self.episode.tool_rewards) if self.episode else []

    @property
    def tool_metrics(self) -> list[dict[str, Any]]:
        return list(self.episode.tool_metrics) if self.episode else []

    @property
    def replies(self) -> list[Mapping[str, Any]]:
        return list(self.episode.messages) if self.episode else [{"role": "assistant", "content": self.response}]

    def decoded(self, needs: "Needs") -> "RewardInput":
        """Returns a copy with its texts decoded, and without the costly fields that the reward does not read."""

        def text(value: Text) -> str:
            return value() if callable(value) else value

        response, tagged = text(self.response), text(self.tagged_response)
        episode = self.episode if "messages" in needs.fields else self.episode and self.episode._replace(messages=())
        asked = [one["content"] for one in (episode.prompt if episode else ()) if one["role"] == "user"]
        return self._replace(
            prompt=asked[-1] if asked else self.prompt,
            response=response,
            tagged_response="" if tagged == response else tagged,
            raw_response=text(self.raw_response) if "raw_response" in needs.fields else "",
            response_ids=np.asarray(self.response_ids).tolist() if "response_ids" in needs.fields else (),
            episode=episode,
        )


class Needs(NamedTuple):
    """Describes which inputs a run's reward reads."""

    built_in: bool = True
    own: bool = False
    """True if the user's function or environment gives a reward."""
    fields: frozenset[str] = frozenset()
    """Names the fields of `RewardInput` that it reads, among those that cost time or memory."""
    columns: frozenset[str] = frozenset()
    required: frozenset[str] = frozenset()
    """Names the columns without which it cannot be called."""
    every_column: bool = False
    groups: bool = False
    """True if it is batched, and so receives all the responses of a group together."""
    first_message: bool = False
    """True if the environment gives a first message, so that the data need not have a prompt."""
    optional_answer: bool = False
    """True if rewards are only reported, so that a row need not have an answer."""
    replies: bool = False
    """True in SFT, where every row must hold a reply of the assistant, and repeated rows stay."""

    def union(self, other: "Needs") -> "Needs":
        return Needs(*(mine | theirs for mine, theirs in zip(self, other, strict=True)))  # type: ignore[operator]
