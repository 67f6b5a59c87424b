"""A demand for a fixed list of responses."""

from collections.abc import Callable, Sequence

from megatron_dgpo.generation.interface import Completion, Request
from megatron_dgpo.generation.messages import Order, Result


class Listed:
    def __init__(self, requests: Sequence[Request], keep: Callable[[int, Completion], None]) -> None:
        """`keep(index, completion)` is called on rank 0 as each finishes."""
        self.unasked = [Order(index, request) for index, request in enumerate(requests)]
        self.keep, self.missing = keep, len(requests)

    def more(self) -> list[Order]:
        orders, self.unasked = self.unasked, []
        return orders

    def hear(self, result: Result) -> None:
        self.keep(result.id, result.completion)
        self.missing -= 1

    def unwanted(self) -> list[int]:
        return []

    def is_met(self) -> bool:
        return not self.missing

    def describe(self) -> str:
        return f"{self.missing} responses to go"
