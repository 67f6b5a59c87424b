"""From what reward functions return to one score."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from megatron_dgpo.config.schema import WeightedFunction
from megatron_dgpo.samples import Score

_MOST_PARTS = 64
_ACCURACY = ("accuracy", "acc")


class BadResult(Exception):
    pass


def read_result(result: Any, logged: Mapping[str, Any], lenient: bool) -> Score:
    """A number, or a mapping with a "score". `lenient` is for TRL's functions, which decline with None or NaN."""
    named = result if isinstance(result, Mapping) else {}
    if named and "score" not in named:
        raise BadResult(f'returned a mapping of {str(list(named))[:80]} with no "score"')
    value = named["score"] if named else result[0] if isinstance(result, tuple) and result else result
    reward = _number(value)
    if reward is None and not (lenient and (value is None or value != value)):
        raise BadResult(f"returned {repr(result)[:80]}, not a finite number,")
    numbers = ((str(name)[:100], _number(part)) for name, part in {**logged, **named}.items() if name != "score")
    parts = dict([(name, part) for name, part in numbers if part is not None][:_MOST_PARTS])
    correct = next((parts[name] > 0 for name in _ACCURACY if name in parts), None)
    return Score(math.nan if reward is None else reward, None, correct, parts or None)


def combine(functions: Sequence[WeightedFunction], scores: Sequence[Score]) -> Score:
    """The weighted sum of those that gave a score. The first of them says whether the response is correct."""
    given = [(one, score) for one, score in zip(functions, scores, strict=True) if not math.isnan(score.reward)]
    if not given:
        return Score(math.nan)
    reward, first = sum(one.weight * score.reward for one, score in given), given[0][1]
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
