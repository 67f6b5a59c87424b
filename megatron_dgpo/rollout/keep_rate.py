"""Estimates how many of the groups in flight dynamic sampling will keep.

The estimate decides how many prompts are started early. It changes a step's cost, but never its batch.
"""

import math

_FIRST_GUESS = 0.75  # of the keep rate; too high a guess only delays some draws, while too low a one wastes tokens
_GUESS_WEIGHT = 4


class KeepRateEstimator:
    """Estimates the chance that a group will be useful (have two different rewards), given its equal rewards so far."""

    def __init__(self, group_size: int, dynamic: bool) -> None:
        self.size, self.dynamic = group_size, dynamic
        self.undecided = [0] * (group_size + 1)
        """Entry n counts the groups that have n rewards so far, all of them equal."""
        self.tried, self.differed = [0.0] * group_size, [0.0] * group_size
        self.known: list[float] | None = None

    def observe(self, equal: int, differs: bool) -> None:
        """Records whether a group's next reward differed, after its first `equal` rewards were all the same."""
        if equal:
            self.tried[equal] += 1
            self.differed[equal] += differs
            self.known = None

    def fade(self) -> None:
        """Halves the observed counts between steps, so that results from older policies count less."""
        self.tried, self.differed = [n / 2 for n in self.tried], [n / 2 for n in self.differed]

    def chances(self) -> list[float]:
        """Returns a group's chance to end useful, by its number of equal rewards. This is a Kaplan-Meier estimate."""
        if self.known is None:
            guess = 1 - (1 - _FIRST_GUESS) ** (1 / max(1, self.size - 1))
            stays_equal = [1.0]
            for equal in range(self.size - 1, 0, -1):
                hazard = (self.differed[equal] + _GUESS_WEIGHT * guess) / (self.tried[equal] + _GUESS_WEIGHT)
                stays_equal.append(stays_equal[-1] * (1 - hazard))
            self.known = [1 - p if self.dynamic else 1.0 for p in reversed([*stays_equal, stays_equal[-1]])]
        return self.known

    def expected(self) -> tuple[float, float]:
        """Returns the mean and the standard deviation of the number of undecided groups that will be useful."""
        pairs = list(zip(self.undecided, self.chances(), strict=True))
        return sum(n * p for n, p in pairs), math.sqrt(sum(n * p * (1 - p) for n, p in pairs))
