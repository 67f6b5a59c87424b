"""The advantage of each response within its group."""

import statistics
from collections.abc import Sequence


def overlong_penalty(length: int, limit: int, buffer: int) -> float:
    """DAPO's: 0 up to `buffer` tokens before the limit, then falling evenly to -1 at it."""
    return min(0.0, -(length - (limit - buffer)) / buffer) if buffer else 0.0


def group_advantages(rewards: Sequence[float]) -> list[float]:
    """A = (r - mean(r)) / (std(r) + 1e-6), with the sample standard deviation.

    `statistics` works in exact fractions, so equal rewards give exactly 0. So does a group of one.
    """
    mean = statistics.mean(rewards)
    spread = statistics.stdev(rewards) if len(rewards) > 1 else 0.0
    return [(reward - mean) / (spread + 1e-6) for reward in rewards]


def centred_advantages(rewards: Sequence[float]) -> list[float]:
    """Dr. GRPO's: A = r - mean(r)."""
    mean = statistics.mean(rewards)
    return [reward - mean for reward in rewards]


def leave_one_out_advantages(rewards: Sequence[float]) -> list[float]:
    """RLOO's: A = r - the mean of the other rewards."""
    return [advantage * len(rewards) / max(1, len(rewards) - 1) for advantage in centred_advantages(rewards)]


GROUP_ADVANTAGES = {
    "normalised": group_advantages,
    "centred": centred_advantages,
    "leave_one_out": leave_one_out_advantages,
}
