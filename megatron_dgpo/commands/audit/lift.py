"""Estimates a credit rule's lift, sum(w I) / sum(I), where w is a token's credit weight and I is its influence.

The estimate has a 95% confidence interval, in which each prompt is one observation.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from megatron_dgpo.intervals import student_95

Totals = NDArray[np.float64]
"""This is [prompts], and holds a sum over the tokens of each prompt's audited response."""


class Estimate(NamedTuple):
    value: float | None
    """This is None if no influence was found."""
    low: float
    high: float


def ratio(credited: Totals, influence: Totals, least: float, most: float) -> Estimate:
    """Returns sum(credited) / sum(influence) and its 95% confidence interval, all clipped to [`least`, `most`].

    This is Fieller's interval. It holds every ratio r for which a t test accepts that credited - r * influence has a
    mean of 0, so it becomes the whole range if the mean influence is not significantly different from 0.
    """
    if influence.sum() <= 0:
        return Estimate(None, least, most)
    value, informative = credited.sum() / influence.sum(), int(np.count_nonzero(influence))
    low, high = least, most
    if informative > 1:
        residual = credited - value * influence
        spread = student_95(informative - 1) ** 2 * np.cov(residual, influence) / len(influence)
        if (square := influence.mean() ** 2 - spread[1, 1]) > 0:
            root = np.sqrt(spread[0, 1] ** 2 + square * spread[0, 0])
            low, high = value + (-spread[0, 1] - root) / square, value + (-spread[0, 1] + root) / square
    return Estimate(*np.clip([value, low, high], least, most).tolist())
