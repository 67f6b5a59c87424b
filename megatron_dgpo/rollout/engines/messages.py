"""The messages between the load balancer on rank 0 and the replicas. An integer key identifies each request."""

from dataclasses import dataclass, field
from typing import Literal

from megatron_dgpo.rollout.engines.interface import Completion, Load, Request


@dataclass
class Commands:
    """Tells one replica which requests to add and which to abort."""

    add: dict[int, Request] = field(default_factory=dict)
    abort: list[int] = field(default_factory=list)
    end: Literal["drop", "keep"] | None = None
    """Ends generation, and says whether unfinished responses are kept as partial rollouts."""


@dataclass
class Report:
    """Tells rank 0 what has happened on a replica since its last report."""

    replica: int
    load: Load | None = None
    left: list[int] = field(default_factory=list)
    """These requests have left the engine. Their results follow once they are scored."""
    results: dict[int, Completion] = field(default_factory=dict)
    failed: list[int] = field(default_factory=list)
    """These requests must be started again."""
    unfinished: dict[int, Completion] = field(default_factory=dict)
    stop: str | None = None
    last: bool = False
    """True if this rank has stopped generating, and sends no more reports."""
