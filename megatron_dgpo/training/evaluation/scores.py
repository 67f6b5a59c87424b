"""Computes a benchmark's scores from each problem's graded responses, with 95% intervals over the problems."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

_Z, _RESAMPLES = 1.959964, 2000


class Vote(NamedTuple):
    correct: bool
    answer: str | None
    """Equivalent answers have the same text here. It is None if the response gave no answer."""


def consensus(votes: Sequence[Vote]) -> float:
    """Returns 1 if the commonest answer is correct. When n answers tie, each gets 1/n, as with random tie-breaks."""
    right = sum(vote.correct for vote in votes)  # correct answers are all equivalent
    wrong = list(Counter(vote.answer for vote in votes if not vote.correct and vote.answer is not None).values())
    return 1 / (1 + wrong.count(right)) if right >= max(wrong, default=1) else 0.0


def benchmark_scores(problems: Sequence[Sequence[Vote]]) -> dict[str, float]:
    average = np.array([np.mean([vote.correct for vote in votes]) for votes in problems])
    majority = float(np.mean([consensus(votes) for votes in problems]))
    solved = float(np.mean(average > 0))
    intervals = {
        "avg": (float(average.mean()), *bootstrap_interval(average)),
        "cons": (majority, *wilson_interval(majority, len(problems))),
        "pass": (solved, *wilson_interval(solved, len(problems))),
    }
    ends = ("", "_low", "_high")
    return {name + end: value for name, values in intervals.items() for end, value in zip(ends, values, strict=True)}


def reward_scores(problems: Sequence[Sequence[float]]) -> dict[str, float]:
    """Returns the mean reward, in which each problem counts once, and its bootstrap interval."""
    means = np.array([np.mean(rewards) for rewards in problems])
    low, high = _resampled(means)
    return {"reward": float(means.mean()), "reward_low": low, "reward_high": high}


def wilson_interval(share: float, count: int) -> tuple[float, float]:
    centre, scale = share + _Z**2 / (2 * count), 1 + _Z**2 / count
    reach = _Z * math.sqrt(share * (1 - share) / count + _Z**2 / (4 * count**2))
    return max(0.0, min(share, (centre - reach) / scale)), min(1.0, max(share, (centre + reach) / scale))


def bootstrap_interval(values: np.ndarray) -> tuple[float, float]:
    """Returns a bootstrap interval of the mean. Equal values would give it no width, so they get Wilson's interval."""
    if values.min() == values.max():
        return wilson_interval(float(values[0]), len(values))
    return _resampled(values)


def _resampled(values: np.ndarray) -> tuple[float, float]:
    rng = np.random.default_rng(0)
    low, high = np.percentile([rng.choice(values, len(values)).mean() for _ in range(_RESAMPLES)], [2.5, 97.5])
    return float(low), float(high)


def flatten(benchmarks: Mapping[str, Mapping[str, float]]) -> dict[str, float]:
    return {f"eval/{name}/{key}": value for name, scores in benchmarks.items() for key, value in scores.items()}


def describe_score(key: str, value: float) -> str:
    return f"{key} {value:.4g}" if key.endswith(("/loss", "/reward")) else f"{key} {value:.1%}"
