"""A claim is a verdict that may still depend on symbolic comparisons.

Quick checks run in the caller's thread, and math-verify runs in a worker process. A check therefore returns true,
false, or the comparisons that remain. One call to the worker then resolves them all.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple, TypeAlias


class Equal(NamedTuple):
    given: str
    expected: str
    roughly: bool = False
    """True if a value rounded to a few digits also counts as equal."""


class Compound(NamedTuple):
    every: bool
    """True if all the claims must hold, and false if one is enough."""
    claims: "tuple[Claim, ...]"


Claim: TypeAlias = bool | Equal | Compound


def resolve(claim: Claim, algebra: Callable[[Equal], bool]) -> bool:
    if isinstance(claim, Compound):
        return (all if claim.every else any)(resolve(one, algebra) for one in claim.claims)
    return claim if isinstance(claim, bool) else algebra(claim)


def _combine(claims: Iterable[Claim], every: bool) -> Claim:
    left: list[Claim] = []
    for claim in claims:
        if not isinstance(claim, bool):
            left.append(claim)
        elif claim != every:
            return claim
    return Compound(every, tuple(left)) if left else every


all_of, any_of = partial(_combine, every=True), partial(_combine, every=False)
