"""Computes 95% confidence intervals from independent observations."""

import math
import statistics
from collections.abc import Sequence


def student_95(degrees: int) -> float:
    """Returns the value that Student's t exceeds in absolute size with a probability of 5%."""

    def inside(angle: float) -> float:
        """Returns P(|t| < sqrt(degrees) tan(angle)), which is a finite series for whole degrees of freedom."""
        odd = degrees % 2
        term, total = math.cos(angle) ** odd, 0.0
        for power in range(odd, degrees - 1, 2):
            total += term
            term *= math.cos(angle) ** 2 * (power + 1) / (power + 2)
        return 2 / math.pi * (angle + math.sin(angle) * total) if odd else math.sin(angle) * total

    low, high = 0.0, math.pi / 2
    for _ in range(40):
        middle = (low + high) / 2
        low, high = (middle, high) if inside(middle) < 0.95 else (low, middle)
    return math.sqrt(degrees) * math.tan(high)


def mean_and_margin(values: Sequence[float]) -> tuple[float, float]:
    """Returns the mean and the half-width of its t interval, which is infinite for a single value."""
    if len(values) < 2:
        return values[0], math.inf
    return statistics.fmean(values), student_95(len(values) - 1) * statistics.stdev(values) / math.sqrt(len(values))
