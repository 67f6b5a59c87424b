"""Supplies a fixed list of generation requests, such as those of an evaluation."""

from collections.abc import Callable, Sequence
from itertools import groupby

from megatron_dgpo.rollout.engines.interface import Completion, Request


class FixedRequests:
    def __init__(self, requests: Sequence[Request], keep: Callable[[int, Completion], None]) -> None:
        """`keep(index, response)` is called on rank 0 as each response finishes."""
        self.keep, self.missing = keep, len(requests)
        by_prompt = groupby(enumerate(requests), key=lambda pair: id(pair[1].prompt_ids))
        self.unstarted = (dict(group) for _, group in by_prompt)

    def next_requests(self) -> dict[int, Request]:
        """Returns all the requests of one prompt, so that the load balancer can keep them together."""
        return next(self.unstarted, {})

    def on_result(self, key: int, response: Completion) -> list[int]:
        self.keep(key, response)
        self.missing -= 1
        return []

    def is_done(self) -> bool:
        return not self.missing

    def describe(self) -> str:
        return f"{self.missing} responses to go"
