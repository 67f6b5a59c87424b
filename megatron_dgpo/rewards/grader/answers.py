"""Grades a response: `extract` finds its answer, and `compare` or `choices` checks it against the expected one."""

import os
from collections.abc import Sequence

from megatron_dgpo.rewards.grader.choices import expected_letter, picks, unlabelled
from megatron_dgpo.rewards.grader.claims import Claim, all_of, any_of
from megatron_dgpo.rewards.grader.compare import plain_with_units, same
from megatron_dgpo.rewards.grader.extract import FinalAnswer, find_answer, solution_answer
from megatron_dgpo.rewards.grader.notation import RELATION, clock, has_variable, is_variable, items, named
from megatron_dgpo.rewards.grader.numbers import quantity, unit_of
from megatron_dgpo.rewards.grader.strict import normal_form, strict_answer
from megatron_dgpo.rewards.grader.texts import ROW, same_layout, same_text
from megatron_dgpo.rewards.grader.units import opposed
from megatron_dgpo.runtime.workers import WorkerFailed, WorkerPool

SYMBOLIC, SYMBOLIC_SECONDS = "megatron_dgpo.rewards.grader.symbolic:start", 5.0
_POOL = WorkerPool(SYMBOLIC, (), megabytes=1024, size=1024)
os.register_at_fork(after_in_child=_POOL.reset)


def is_correct(
    response: str,
    answer: str | Sequence[str],
    *,
    strict: bool = False,
    thinking: bool = False,
    choices: Sequence[str] = (),
) -> bool:
    """Returns whether the last marked answer outside the response's thinking is `answer`. It is thread-safe.

    A list or tuple of answers means any one of them; one string with commas means all, in any order. `thinking` says
    that the prompt opened a `<think>` block. With `choices`, `answer` is a letter, and that option's text counts too.

    Numbers are compared exactly (`025`, `25.0` and `50/2` are all 25). Other mathematics goes to math-verify in a
    worker process, and is wrong if that takes more than 5 seconds or 1 GB. `strict` gives DAPO's verdict instead,
    which knows nothing of thinking or choices.
    """
    verdict = quick_verdict(response, answer, strict, thinking=thinking, choices=choices)
    if isinstance(verdict, bool):
        return verdict
    try:
        return bool(_POOL.call((verdict,), SYMBOLIC_SECONDS))
    except WorkerFailed:
        return False


def quick_verdict(
    response: str, answer: str | Sequence[str], strict: bool, *, thinking: bool = False, choices: Sequence[str] = ()
) -> Claim:
    """Returns the verdict of `is_correct` if that needs no worker, and otherwise the claim that a worker must check."""
    answers = [str(one) for one in answer] if isinstance(answer, list | tuple) else [str(answer)]
    if strict:
        return strict_answer(response) in [normal_form(one) for one in answers]
    found = find_answer(response, thinking)
    if not found:
        return False
    claim = any_of(_gives(found, one, choices) for one in answers)
    return claim and all_of([claim, *(same(*pair, roughly=True) for pair in found.alternatives)])


def _gives(found: FinalAnswer, answer: str, choices: Sequence[str]) -> Claim:
    if ROW.fullmatch(answer) and ROW.fullmatch(found.below.strip()):  # The marked line is only a grid's first row.
        return False
    is_alone = len(found.parts) == 1 and not choices and found.unit != "%"
    if is_alone and found.parts[0].strip() == answer.strip() != "":
        return True
    answer = solution_answer(answer) or answer
    if not choices and (verdict := same_layout("\n".join(found.parts), answer)) is not None:
        return verdict
    parts, expected = list(map(plain_with_units, found.parts)), plain_with_units(answer)
    if found.unit:
        parts[-1] = _with_unit(parts[-1], found.unit, expected)
    if choice := expected_letter(expected, choices):
        letter, options = choice
        is_listed = plain_with_units(found.below) in set(options.values()) - {options.get(letter), letter, ""}
        return not is_listed and all_of(picks(part, letter, options) for part in parts)
    if opposed(found.around, expected) and quantity(expected):
        return False
    if len(parts) == 1 and unlabelled(expected) == expected:
        parts = [unlabelled(parts[0])]
    if len(parts) > 1 and not quantity(expected) and len(items(expected)) > 1:
        return same(", ".join(parts), expected)
    if len(parts) > 1 and any("=" in part for part in parts):  # These may be the coordinates of a point.
        return any_of([all_of(same(part, expected) for part in parts), same(", ".join(parts), expected)])
    if found.sides and "=" not in parts[-1] and _solves_for_another(found.sides, named(expected)[0]):
        return False
    return all_of(same(part, expected) for part in parts)


def _with_unit(boxed: str, unit: str, expected: str) -> str:
    """Moves the unit that follows a box into it, unless the box has its own unit or holds no single value."""
    value = named(boxed)[1]
    if clock(value + unit):
        return boxed + unit if clock(expected) else boxed
    if unit != "%" and not ((known := unit_of(unit)) and known.powers):
        return boxed
    if number := quantity(value):
        return boxed if number.percent or number.unit.powers or not quantity(value + unit) else boxed + unit
    if has_variable(value) or RELATION.search(value) or set(value) & set(",:%"):
        return boxed
    enclosed = f" [{unit.strip()}]"  # Without brackets, a letter would be read as a factor.
    return boxed + (unit if unit == "%" else enclosed if unit_of(enclosed) else "")


def _solves_for_another(sides: tuple[str, ...], name: str) -> bool:
    """Returns whether the expected answer names a variable, but the text sets the box equal to something else."""
    if not name or any(same_text(side, name) for side in sides) or quantity(sides[0]):
        return False
    return is_variable(sides[0]) or (is_variable(name) and has_variable(sides[0]))
