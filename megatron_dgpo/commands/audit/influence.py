"""Estimates how much each token of a response decides its reward, from continuations of the response's prefixes.

V_t is the expected reward after the first t tokens, and token t's influence is (V_{t+1} - V_t)^2. Each half of the
continuations gives an unbiased estimate of that difference. Their product is therefore unbiased, whereas the square of
one estimate would mostly measure its noise. A cut is the length of a prefix from which continuations are sampled.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

CONTINUATIONS = 16
"""This many continuations are sampled from each cut."""
_CERTAIN = 0.02  # A token with more than 98% of the probability cannot move V by more than 2% of the reward's range.


class Span(NamedTuple):
    """Holds the tokens [start, stop): one with a probability below 98%, and any near-certain ones after it."""

    start: int
    stop: int
    chance: float
    """This is the probability with which the span was chosen. Its influence is divided by this."""


class Branches(NamedTuple):
    """Holds the continuations that were sampled from one cut of a response."""

    cut: int
    rewards: list[float | None]
    """A response that the reward declined has None."""
    agreed: list[int]
    """Each continuation repeated this many of the response's own tokens before it took another."""


def choose_spans(logprobs: NDArray[np.float32], count: int, chance: float, rng: np.random.Generator) -> list[Span]:
    """Picks about `count` uncertain tokens at random (all, if there are fewer), and returns the span of each.

    A token moves V by at most (1 - p) times the reward's range, so it is chosen in proportion to 1 - p.
    With probability 1 - `chance`, the whole response is skipped and the result is empty.
    """
    doubt = -np.expm1(logprobs.astype(np.float64))
    starts = np.flatnonzero(doubt > _CERTAIN)
    # Reaching to the next uncertain token saves a cut. But V rises with each slip that is avoided on the way, and over
    # many tokens that would add up to an influence that the first one does not have.
    following, total = np.append(starts[1:], len(doubt))[: len(starts)], doubt.cumsum()
    stops = np.where(total[following - 1] - total[starts] <= _CERTAIN, following, starts + 1)
    doubt, chances = doubt[starts], np.ones(len(starts))
    if len(starts) > count:
        ranked = np.sort(doubt)[::-1]
        # The scale at which the chances add up to `count`, once those of the most doubtful tokens are capped at 1.
        scale = ((count - np.arange(count)) / ranked[::-1].cumsum()[::-1][:count]).max()
        chances = np.minimum(1, scale * doubt)
    chosen = (rng.random(len(starts)) < chances) & (rng.random() < chance)
    return [Span(int(starts[n]), int(stops[n]), float(chances[n] * chance)) for n in np.flatnonzero(chosen)]


def cuts_for(spans: Sequence[Span], length: int) -> list[int]:
    return sorted({cut for span in spans for cut in span[:2] if cut < length})


class Continuations:
    """Estimates V_t. A continuation counts for every t from its cut to where it first differs from the response."""

    def __init__(self, branches: Sequence[Branches], length: int, reward: float) -> None:
        self.length, self.reward = length, reward
        rows = [
            (one.cut, one.cut + agreed, value, number % 2)
            for one in branches
            for number, (value, agreed) in enumerate(zip(one.rewards, one.agreed, strict=True))
            if value is not None
        ]
        self.cut, self.reach, self.rewards, self.half = np.array(rows, float).reshape(-1, 4).T

    def influence(self, span: Span) -> float:
        """Returns an unbiased influence estimate, divided by the span's sampling probability. It can be negative."""
        return self._step(span, self.half == 0) * self._step(span, self.half == 1) / span.chance

    def curve(self) -> list[tuple[int, float]]:
        """Returns (t, V_t) for each cut, and for the end of the response."""
        return [(t, self._value(t, self._through(t))) for t in [*np.unique(self.cut).astype(int).tolist(), self.length]]

    def _through(self, t: int) -> NDArray[np.bool_]:
        return (self.cut <= t) & (t <= self.reach)

    def _value(self, t: int, chosen: NDArray[np.bool_]) -> float:
        return self.reward if t == self.length else float(self.rewards[chosen].mean())

    def _step(self, span: Span, half: NDArray[np.bool_]) -> float:
        """Estimates the change in expected reward across the span, from the continuations that the mask `half` selects.

        Only those that diverge from the response inside the span contribute to the difference.
        """
        before, after = half & self._through(span.start), half & self._through(span.stop)
        if not before.any() or not (after.any() or span.stop == self.length):
            return 0.0
        value, left = self._value(span.stop, after), self.rewards[before & ~after]
        # The mean of equal rewards can differ from them by rounding, which must not count as an influence.
        return float(np.where(np.isclose(value, left, rtol=1e-12, atol=0), 0, value - left).sum() / before.sum())
