"""A verdict that may still depend on algebra.

The quick checks run in the caller's thread and algebra in a worker process. So a check returns a claim: true, false,
or the comparisons that are left. One call to the worker then settles them all.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeAlias


class Equal(NamedTuple):
    given: str
    expected: str
    roughly: bool = False
    """A short rounding will do."""


class Compound(NamedTuple):
    every: bool
    """Whether all must hold, or only one."""
    claims: "tuple[Claim, ...]"


Claim: TypeAlias = bool | Equal | Compound


def all_of(claims: Iterable[Claim]) -> Claim:
    return _combine(claims, every=True)


def any_of(claims: Iterable[Claim]) -> Claim:
    return _combine(claims, every=False)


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
