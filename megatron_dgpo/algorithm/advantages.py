"""Computes each response's advantage relative to its group. GAE, which needs a value model, is in values.py."""

import statistics
from collections.abc import Sequence


def overlong_penalty(length: int, limit: int, buffer: int) -> float:
    """Returns DAPO's overlong penalty: 0 until `buffer` tokens before the limit, then linear down to -1 at it."""
    return min(0.0, -(length - (limit - buffer)) / buffer) if buffer else 0.0


def group_advantages(rewards: Sequence[float]) -> list[float]:
    """Returns GRPO's advantages, A = (r - mean(r)) / (std(r) + 1e-6), with the sample standard deviation.

    `statistics` works in exact fractions, so equal rewards give exactly 0. So does a group of one.
    """
    mean = statistics.mean(rewards)
    spread = statistics.stdev(rewards) if len(rewards) > 1 else 0.0
    return [(reward - mean) / (spread + 1e-6) for reward in rewards]


def centred_advantages(rewards: Sequence[float]) -> list[float]:
    """Returns Dr. GRPO's advantages, A = r - mean(r)."""
    mean = statistics.mean(rewards)
    return [reward - mean for reward in rewards]


def leave_one_out_advantages(rewards: Sequence[float]) -> list[float]:
    """Returns RLOO's advantages, A = r - the mean of the group's other rewards."""
    return [advantage * len(rewards) / max(1, len(rewards) - 1) for advantage in centred_advantages(rewards)]


GROUP_ADVANTAGES = {
    "normalised": group_advantages,
    "centred": centred_advantages,
    "leave_one_out": leave_one_out_advantages,
}
