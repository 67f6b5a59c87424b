"""Holds what the time estimates assume about a run's responses."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path
from statistics import NormalDist, fmean

import numpy as np
from numpy.typing import NDArray

from megatron_dgpo.config.loading import load_config
from megatron_dgpo.config.schema import Config
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.runtime.jsonl import read_jsonl

_LAST_STEPS = 5


@dataclass(frozen=True)
class Responses:
    """Models response lengths as log-normal and truncated at `limit`."""

    mean: float
    limit: int
    keep_rate: float
    """This is the fraction of groups whose rewards differ."""
    sigma: float = 0.71
    prompt: int = 150

    def lengths(self, count: int) -> NDArray[np.int64]:
        """Returns `count` lengths at evenly spaced quantiles, so that an estimate has no sampling noise."""
        return self.at(_quantiles(count))

    def at(self, deviations: NDArray[np.float64]) -> NDArray[np.int64]:
        lengths = _median(self.mean, self.limit, self.sigma) * np.exp(self.sigma * deviations)
        return np.clip(lengths.round(), 1, self.limit).astype(np.int64)


def assumed_responses(config: Config, mean: float | None, keep_rate: float | None, run: Path | None) -> Responses:
    """Returns the response lengths and keep rate to plan for: as given, or else measured in `run`, or else guessed."""
    limit = config.rollout.max_response_tokens
    guesses = _measured(run, config) if run else (0.4 * limit, 0.5 if config.rollout.dynamic_sampling else 1.0)
    setting = "rollout.max_response_tokens"
    if not config.algorithm.spec.generates:
        limit, setting = max(limit, config.train.max_tokens_per_microbatch), "train.max_tokens_per_microbatch"
    mean = guesses[0] if mean is None else mean
    keep_rate = guesses[1] if keep_rate is None else keep_rate
    if not 0 < mean <= limit:
        raise DgpoError(f"a mean length of {mean:g} is not between 0 and {setting} ({limit})")
    if not 0 < keep_rate <= 1:
        raise DgpoError(f"the keep rate must be above 0 and at most 1, not {keep_rate:g}")
    return Responses(mean, limit, keep_rate)


def last_steps(run: Path) -> list[dict[str, float]]:
    """Returns the metrics of a run's last steps. The first step includes warm-up, so it counts only if it is alone."""
    rows = [line.row() for line in read_jsonl(run / "metrics.jsonl")]
    if not rows or not all(isinstance(row.get("response/length_mean"), int | float) for row in rows):
        raise DgpoError(f"{run / 'metrics.jsonl'} holds no finished step")
    return (rows[1:] or rows)[-_LAST_STEPS:]


def _measured(run: Path, config: Config) -> tuple[float, float]:
    rows, groups = last_steps(run), config.train.prompts_per_step
    if (run / "resolved_config.yaml").exists():
        groups = load_config(run / "resolved_config.yaml").train.prompts_per_step
    useful = fmean(groups * (1 - row.get("reward/equal_groups", 0)) for row in rows)
    seen = groups + fmean(row.get("rollout/groups_dropped", 0) for row in rows)
    return fmean(row["response/length_mean"] for row in rows), max(useful, 1) / seen


@cache
def _quantiles(count: int) -> NDArray[np.float64]:
    return np.array([NormalDist().inv_cdf((n + 0.5) / count) for n in range(count)])


@cache
def _median(mean: float, limit: int, sigma: float) -> float:
    spread, median = np.exp(sigma * _quantiles(4096)), mean
    for _ in range(200):
        median *= mean / np.minimum(median * spread, limit).mean()
    return median
