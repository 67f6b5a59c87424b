"""Converts what reward functions return into one score."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from statistics import fmean
from typing import Any

from megatron_dgpo.config.reward import WeightedFunction
from megatron_dgpo.samples import Score

_MAX_PARTS = 64
ACCURACY_PARTS = ("accuracy", "acc")


class BadResult(Exception):
    """A user's function returned something that cannot be used."""


def read_result(result: Any, logged: Mapping[str, list[Any]], lenient: bool) -> Score:
    """Reads a number or a mapping with a "score". `lenient` allows None and NaN, with which TRL's functions abstain."""
    named = result if isinstance(result, Mapping) else {}
    if named and "score" not in named:
        raise BadResult(f'returned a mapping of {str(list(named))[:80]} with no "score"')
    value = named["score"] if named else result[0] if isinstance(result, tuple) and result else result
    reward = _number(value)
    if reward is None and not (lenient and (value is None or value != value)):
        raise BadResult(f"returned {repr(result)[:80]}, not a finite number,")
    numbers = {
        str(name)[:100]: x for name, part in named.items() if name != "score" and (x := _number(part)) is not None
    }
    correct = next((numbers[name] > 0 for name in ACCURACY_PARTS if name in numbers), None)
    for name, values in logged.items():  # Logged values describe the whole batch.
        if finite := [x for x in map(_number, values) if x is not None]:
            numbers[str(name)[:100]] = fmean(finite)
    parts = dict(list(numbers.items())[:_MAX_PARTS])
    return Score(math.nan if reward is None else reward, None, correct, parts or None)


def combine(
    functions: Sequence[WeightedFunction], scores: Sequence[Score], verdict: Callable[[Mapping[str, Score]], bool]
) -> Score:
    """Returns the weighted sum of the scores. A function of weight 0 cannot score a response that the rest decline."""
    given = {one.label: score for one, score in zip(functions, scores, strict=True) if not score.declined}
    terms = [one.weight * given[one.label].reward for one in functions if one.weight and one.label in given]
    if not math.isfinite(sum(terms)):
        raise BadResult("gave a sum that is not finite")
    reward = sum(terms, 0.0) if terms or len(given) == len(functions) else math.nan
    parts = dict(scores[0].parts or {}) if given and len(functions) == 1 else {}
    if len(functions) > 1:
        for label, score in given.items():
            parts |= {label: score.reward} | {f"{label}/{name}": x for name, x in (score.parts or {}).items()}
    correct = verdict(given)
    return Score(reward, None, None if correct == (reward > 0) else correct, parts or None)


def _number(value: Any) -> float | None:
    with suppress(TypeError, ValueError, OverflowError, RuntimeError):
        if math.isfinite(value):
            return float(value)
    return None
