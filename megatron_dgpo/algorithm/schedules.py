"""Computes the schedules of the learning rate, tau and kappa."""

import math

_TAU_RANGE = (1e-5, 100.0)


def scheduled(first: float, final: float | None, step: int, steps: int, shape: str) -> float:
    """Interpolates from `first` at step 1 to `final` at step `steps`, and stays there afterwards."""
    done = min(1, (step - 1) / max(1, steps - 1))
    if shape == "cosine":
        done = (1 - math.cos(math.pi * done)) / 2
    return first if final is None else first + (final - first) * done


def learning_rate(peak: float, step: int, warmup: int, decay: str, final_share: float, steps: int) -> float:
    """Returns the learning rate: a linear warm-up, then a decay that reaches its final value at step `steps` + 1."""
    if step <= warmup or decay == "none":
        return peak * min(1, step / max(1, warmup))
    return scheduled(peak, final_share * peak, step - warmup, steps - warmup + 1, decay)


def adapted_tau(tau: float, spread: float, target: float) -> float:
    """Returns tau * sqrt(spread / target), within limits, which moves the weights' spread towards `target`.

    The spread is about proportional to 1 / tau. If it is 0, as when the policy equals the reference, tau is unchanged.
    """
    if not spread > 0:
        return tau
    return min(max(tau * min(max(math.sqrt(spread / target), 0.5), 2), _TAU_RANGE[0]), _TAU_RANGE[1])
