"""Takes a run through its epochs with the real `SettledProblems`, to find how many groups each step generates.

The problems' pass rates have the beta distribution of simulated_generation.py at every step, so without skipping the
keep rate stays as it is. Each problem's place in that distribution drifts, as a Gaussian process of order one.
"""

import itertools
import math
from functools import cache

import numpy as np
from simulated_generation import PROBLEMS, concentration

from megatron_dgpo.config.schema import Config
from megatron_dgpo.data.order import Order
from megatron_dgpo.rollout.settled import SettledProblems
from megatron_dgpo.samples import Group, Sample, Score


@cache
def _group(any_right: bool, all_right: bool) -> Group:
    """Two responses, the best and the worst, stand for a whole group."""
    return [Sample(None, None, Score(float(right))) for right in (any_right, all_right)]


def keep_rates(config: Config, keep_rate: float, half_life: float) -> list[float]:
    """Returns each step's share of kept groups. A problem's place keeps half its correlation for `half_life` steps."""
    rng, size, needed = np.random.default_rng(0), config.rollout.group_size, config.train.prompts_per_step
    order = Order((PROBLEMS,), config.seed)
    settled = SettledProblems(order) if config.rollout.skip_settled else None
    shape, memory, samples = concentration(keep_rate, size), 0.5 ** (1 / half_life), 10**5
    quantiles = np.sort(rng.normal(size=samples)), np.sort(rng.beta(shape, shape, samples))
    places, draws, rates = rng.normal(size=PROBLEMS), itertools.count(), []
    for _ in range(config.train.steps):
        places = memory * places + math.sqrt(1 - memory**2) * rng.normal(size=PROBLEMS)
        pass_rates, generated, kept = np.interp(places, *quantiles), 0, 0
        while kept < needed:
            draw = next(draws)
            if settled and settled.skips(draw):
                continue
            right = rng.binomial(size, pass_rates[order.problem(draw)])
            generated, kept = generated + 1, kept + (0 < right < size)
            if settled:
                settled.observe(draw, _group(right > 0, right == size), kept=True)
        if settled:
            settled.end_step(None)
        rates.append(needed / generated)
    return rates
