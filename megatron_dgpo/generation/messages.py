"""What rank 0 and the engines' replicas tell each other while responses are generated."""

from dataclasses import dataclass, field
from typing import Literal

from megatron_dgpo.generation.interface import Completion, Load, Request
from megatron_dgpo.samples import Score


@dataclass(frozen=True)
class Order:
    id: int
    request: Request
    draw: int | None = None
    """Of the training prompt that the response is to be scored for."""


@dataclass
class Orders:
    """For one replica."""

    add: list[Order] = field(default_factory=list)
    abort: list[int] = field(default_factory=list)
    end: Literal["drop", "hand back"] | None = None
    """The turn is over, and this is what becomes of unfinished responses."""


@dataclass(frozen=True)
class Result:
    id: int
    completion: Completion
    score: Score | None = None


@dataclass
class Report:
    replica: int
    load: Load | None = None
    left: list[int] = field(default_factory=list)
    """Responses that have left the engine. Their results follow once they are scored."""
    results: list[Result] = field(default_factory=list)
    unfinished: dict[int, Completion] = field(default_factory=dict)
    stop: str | None = None
    last: bool = False
    """This rank says no more in this turn."""
