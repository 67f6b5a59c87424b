"""How the learning rate, tau and kappa move during a run."""

import math

_TAU_RANGE = (1e-5, 100.0)


def scheduled(first: float, final: float | None, step: int, steps: int, shape: str) -> float:
    """`first` at step 1, and `final` from step `steps` on."""
    done = min(1, (step - 1) / max(1, steps - 1))
    if shape == "cosine":
        done = (1 - math.cos(math.pi * done)) / 2
    return first if final is None else first + (final - first) * done


def learning_rate(peak: float, step: int, warmup: int, decay: str, final_share: float, steps: int) -> float:
    """The decay starts after the warm-up, and would reach its end in the step after `steps`."""
    if step <= warmup or decay == "none":
        return peak * min(1, step / max(1, warmup))
    return scheduled(peak, final_share * peak, step - warmup, steps - warmup + 1, decay)


def adapted_tau(tau: float, spread: float, target: float) -> float:
    """The spread of the weights is about proportional to 1 / tau, so this goes half of the way, on a log scale.

    With no spread at all, as while the policy equals the reference, tau can change nothing and stays.
    """
    if not spread > 0:
        return tau
    return min(max(tau * min(max(math.sqrt(spread / target), 0.5), 2), _TAU_RANGE[0]), _TAU_RANGE[1])
