"""Converts what reward functions return into one score."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from statistics import fmean
from typing import Any

from megatron_dgpo.config.inputs import BUILT_IN, WeightedFunction
from megatron_dgpo.samples import Score

_MAX_PARTS = 64
_ACCURACY = ("accuracy", "acc")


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
    correct = next((numbers[name] > 0 for name in _ACCURACY if name in numbers), None)
    for name, values in logged.items():  # Logged values describe the whole batch.
        if finite := [x for x in map(_number, values) if x is not None]:
            numbers[str(name)[:100]] = fmean(finite)
    parts = dict(list(numbers.items())[:_MAX_PARTS])
    return Score(math.nan if reward is None else reward, None, correct, parts or None)


def combine(functions: Sequence[WeightedFunction], scores: Sequence[Score]) -> Score:
    """Returns the weighted sum of the scores. Correctness comes from the first verdict, or else the first reward."""
    given = [(one, score) for one, score in zip(functions, scores, strict=True) if not math.isnan(score.reward)]
    if not given:
        return Score(math.nan)
    reward = sum(one.weight * score.reward for one, score in given)
    first = min(
        given, key=lambda pair: (pair[0].function != BUILT_IN and pair[1].correct is None, pair[0].weight <= 0)
    )[1]
    if not math.isfinite(reward):
        raise BadResult("gave a sum that is not finite")
    parts = dict(first.parts or {}) if len(functions) == 1 else {}
    for one, score in given if functions[1:] else ():
        parts |= {one.label: score.reward} | {f"{one.label}/{name}": x for name, x in (score.parts or {}).items()}
    correct = first.is_correct
    return Score(reward, None, None if correct == (reward > 0) else correct, parts or None)


def _number(value: Any) -> float | None:
    with suppress(TypeError, ValueError, OverflowError, RuntimeError):
        if math.isfinite(value):
            return float(value)
    return None
