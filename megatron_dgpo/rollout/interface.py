"""Defines how the trainer gets scored responses: from live rollouts, a replay, or SFT's demonstrations."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol

from megatron_dgpo.rollout.draws import Position
from megatron_dgpo.samples import Group


@dataclass(frozen=True)
class Collected:
    groups: list[Group]
    metrics: dict[str, float] = field(default_factory=dict)
    warning: str | None = None
    draws: Sequence[int] = ()
    """These are the draw numbers of the groups' prompts. A replay has none."""


class Rollouts(Protocol):
    """Supplies each step's scored responses. All ranks must make the same calls. `collect` may raise `Stopped`."""

    def collect(self, step: int) -> Collected:
        """Returns the scored responses for a step."""

    def position(self) -> Position:
        """Returns how far the data has been read. Call it between steps, and use only rank 0's answer."""

    def seek(self, position: Position) -> None:
        """Goes on from a saved position. Call it before the first step."""
