"""Converts what reward functions return into one score."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from statistics import fmean
from typing import Any, NamedTuple

from megatron_dgpo.config.reward import WeightedFunction
from megatron_dgpo.samples import Failure, Score

_MAX_PARTS = 64
_ACCURACY_PARTS = ("accuracy", "acc")


class BadResult(Exception):
    """A user's function returned something that cannot be used."""


class Verdict(NamedTuple):
    """Holds the two fields of `Score` that say whether a response is correct."""

    correct: bool | None = None
    graded: bool = False


def declared_verdict(value: float) -> Verdict:
    """Reads a number that is meant as a verdict. A value between 0 and 1 is partial credit."""
    return Verdict(graded=True) if 0 < value < 1 else Verdict(value >= 1)


def plain_verdict(reward: float, correct_values: Sequence[int] = (1,)) -> Verdict:
    """Reads a reward that nothing declares to be a verdict."""
    return Verdict(reward > 0) if reward in (*correct_values, 0, -1) else Verdict(graded=True)


def failed_score(spec: str, problem: str, timed_out: bool = False) -> Score:
    return Score(math.nan, Failure(timed_out, f"reward.function {spec} {problem}"))


def read_batch(result: Any, count: int) -> list[Any]:
    with suppress(TypeError):
        if not isinstance(result, dict | str) and len(result) == count:
            return list(result)
    raise BadResult(f"returned {repr(result)[:80]}, not a list of {count} results,")


def score_or_failure(spec: str, result: Any, logged: Mapping[str, list[Any]], may_abstain: bool = False) -> Score:
    try:
        return read_result(result, logged, may_abstain)
    except BadResult as problem:
        return failed_score(spec, str(problem))


def read_result(result: Any, logged: Mapping[str, list[Any]], may_abstain: bool = False) -> Score:
    """Reads a number or a mapping with a "score". Only TRL's functions may abstain, by returning None or NaN."""
    named = result if isinstance(result, Mapping) else {}
    if named and "score" not in named:
        raise BadResult(f'returned a mapping of {str(list(named))[:80]} with no "score"')
    value = named["score"] if named else result[0] if isinstance(result, tuple) and result else result
    reward = _number(value)
    if reward is None and not (may_abstain and (value is None or value != value)):
        raise BadResult(f"returned {repr(result)[:80]}, not a finite number,")
    numbers = {
        str(name)[:100]: x for name, part in named.items() if name != "score" and (x := _number(part)) is not None
    }
    correct, graded = next((declared_verdict(numbers[name]) for name in _ACCURACY_PARTS if name in numbers), Verdict())
    for name, values in logged.items():  # Logged values describe the whole batch.
        if finite := [x for x in map(_number, values) if x is not None]:
            numbers[str(name)[:100]] = fmean(finite)
    parts = dict(list(numbers.items())[:_MAX_PARTS])
    return Score(math.nan if reward is None else reward, None, correct, parts or None, graded=graded)


def combine(
    functions: Sequence[WeightedFunction], scores: Sequence[Score], verdict: Callable[[Mapping[str, Score]], Verdict]
) -> Score:
    """Returns the weighted sum of the scores. A function of weight 0 cannot score a response that the rest decline."""
    if failed := next((score for score in scores if score.failed), None):
        return failed
    given = {one.label: score for one, score in zip(functions, scores, strict=True) if not score.declined}
    terms = [one.weight * given[one.label].reward for one in functions if one.weight and one.label in given]
    if not math.isfinite(sum(terms)):
        raise BadResult("gave a sum that is not finite")
    reward = sum(terms, 0.0) if terms or len(given) == len(functions) else math.nan
    parts = dict(scores[0].parts or {}) if given and len(functions) == 1 else {}
    if len(functions) > 1:
        for label, score in given.items():
            parts |= {label: score.reward} | {f"{label}/{name}": x for name, x in (score.parts or {}).items()}
    of_the_grader = next((score.failure for score in scores if score.failure), None)
    correct, graded = Verdict() if math.isnan(reward) else verdict(given)
    return Score(reward, of_the_grader, correct, parts or None, graded=graded)


def _number(value: Any) -> float | None:
    with suppress(TypeError, ValueError, OverflowError, RuntimeError):
        if math.isfinite(value):
            return float(value)
    return None
