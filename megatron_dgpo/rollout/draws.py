"""Counts the draws. A draw is one use of a prompt in training, and draws are numbered from 0 across all epochs."""

from collections.abc import Iterable
from typing import NotRequired, TypedDict


class Position(TypedDict):
    """Says how far training has read the data. Seeds derive from draw numbers, so a resume needs no random state."""

    drawn: int
    pending: list[int]
    """These draws have been started, but not yet trained on."""
    settled: NotRequired[str]
    """With `rollout.skip_settled`, this is the history of `SettledProblems`."""


class Draws:
    """Hands out draw numbers: first those that an earlier job left pending, then new ones."""

    def __init__(self) -> None:
        self.drawn = 0
        self.pending: list[int] = []

    def take(self) -> int:
        if self.pending:
            return self.pending.pop(0)
        self.drawn += 1
        return self.drawn - 1

    def give_back(self, draw: int) -> None:
        """Undoes `take`, so that the draw is handed out again. Give draws back newest first to restore the position."""
        if draw == self.drawn - 1 and not self.pending:
            self.drawn -= 1
        else:
            self.pending.insert(0, draw)

    def position(self, in_flight: Iterable[int] = ()) -> Position:
        return {"drawn": self.drawn, "pending": [*in_flight, *self.pending]}

    def seek(self, position: Position) -> None:
        self.drawn, self.pending = position["drawn"], list(position["pending"])
