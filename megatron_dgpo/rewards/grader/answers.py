"""Grades a response: `extract` finds its answer, and `compare` or `choices` checks it against the expected one."""

import os
import re
from collections.abc import Callable, Sequence

from megatron_dgpo.rewards.grader.choices import expected_letter, picks, unlabelled
from megatron_dgpo.rewards.grader.compare import Comparison, NeedsAlgebra
from megatron_dgpo.rewards.grader.extract import FinalAnswer, find_answer, solution_answer
from megatron_dgpo.rewards.grader.hedges import is_hedged
from megatron_dgpo.rewards.grader.notation import clock, is_balanced, is_variable, items, named, variables
from megatron_dgpo.rewards.grader.numbers import plain_with_units, quantity
from megatron_dgpo.rewards.grader.question import Question
from megatron_dgpo.rewards.grader.strict import normal_form, strict_answer
from megatron_dgpo.rewards.grader.texts import ROW, same_layout, same_text
from megatron_dgpo.rewards.grader.units import opposed, unit_of
from megatron_dgpo.rewards.stop_text import IN_THIS_WORKER, without_stop_text
from megatron_dgpo.runtime.workers import WorkerFailed, WorkerPool

Case = tuple[FinalAnswer, list[str], Sequence[str], str]
"""Holds the response's answer, the expected answers, the choices and the question."""
SYMBOLIC, SYMBOLIC_SECONDS = "megatron_dgpo.rewards.grader.symbolic:start", 5.0
_AS_TEXT = {"{": "\u2983", "}": "\u2984"}
_POOL = WorkerPool(SYMBOLIC, (), megabytes=1024, size=1024)
os.register_at_fork(after_in_child=_POOL.reset)


def is_correct(
    response: str,
    answer: str | Sequence[str],
    *,
    strict: bool = False,
    thinking: bool = False,
    choices: Sequence[str] = (),
    question: str = "",
) -> bool:
    """Returns whether the last marked answer outside the response's thinking is `answer`. It is thread-safe.

    The answer must be finished, so `4+5` is wrong for 9. `question` settles what form it needs, and whether the order
    of a list counts. A list or tuple of answers means any one of them. `thinking` says that the prompt opened a
    `<think>` block. With `choices`, `answer` is a letter, and that option's text counts too.

    Formulas are compared in a worker process, and are wrong if that takes more than 5 seconds or 1 GB. `strict` gives
    DAPO's verdict instead, which knows nothing of thinking, choices or the question.
    """
    response = without_stop_text(response, IN_THIS_WORKER, strict, thinking)
    verdict = quick_verdict(response, answer, strict, thinking, choices, question)
    try:
        return verdict if isinstance(verdict, bool) else _POOL.call((verdict,), SYMBOLIC_SECONDS)
    except WorkerFailed:
        return False


def quick_verdict(
    response: str, answer: object, strict: bool, thinking: bool = False, choices: Sequence[str] = (), question: str = ""
) -> bool | Case:
    """Returns the verdict of `is_correct` if that needs no worker, and otherwise the case that a worker must grade."""
    answers = [str(one) for one in answer] if isinstance(answer, list | tuple) else [str(answer)]
    if strict:
        return strict_answer(response) in [normal_form(one) for one in answers]
    if any(not is_balanced(one) or re.fullmatch(r"[][(){}<> ]{3,}|[][()]", one) for one in answers):
        # Its braces are then text, and a box ends at its line's last brace.
        response = re.sub(r"\\boxed ?\{(?:\\text\{(.{0,999})\}|(.{0,999}))\}", r"<answer>\1\2</answer>", response)
        response, *answers = (re.sub(r"\\?([{}])", lambda x: _AS_TEXT[x[1]], one) for one in (response, *answers))
    if not (found := find_answer(response, thinking)):
        return False
    try:
        return grade((found, answers, choices, question))
    except NeedsAlgebra:
        return found, answers, choices, question


def grade(case: Case, algebra: Callable[[Comparison, str, str], bool] | None = None) -> bool:
    found, answers, choices, question = case
    how = Comparison(Question(str(question or "")), algebra)
    return any(_gives(how, found, one, choices or ()) for one in answers) and not is_hedged(how, found)


def _gives(how: Comparison, found: FinalAnswer, answer: str, choices: Sequence[str]) -> bool:
    below = found.after.partition("\n")[2].strip().partition("\n")[0].strip()
    if ROW.fullmatch(answer) and ROW.fullmatch(below):  # The marked line is only a grid's first row.
        return False
    if found.parts == (answer,) and answer.strip() and not (choices or found.unit == "%" or found.sides):
        return True
    answer = solution_answer(answer) or answer
    if not choices and (verdict := same_layout("\n".join(found.parts), answer)) is not None:
        return verdict
    parts, expected = list(map(plain_with_units, found.parts)), plain_with_units(answer)
    parts[-1] += _unit(named(parts[-1])[1], found.unit, expected)
    is_formula = not choices and parts[-1] == expected.swapcase() and parts[-1] in how.question.variables
    if not is_formula and parts[-1] == expected.upper() in set("ABCDEFGHIJ"):  # The key has small letters.
        expected = expected.upper()
    if not is_formula and (choice := expected_letter(expected, choices)):
        letter, options = choice
        is_listed = plain_with_units(below) in set(options.values()) - {options.get(letter), letter, ""}
        return not is_listed and all(picks(how, part, letter, options) for part in parts)
    written = (*found.parts, found.around if quantity(expected) else "")
    if any(opposed(one, answer) for one in written) or _solves_for_another(how, found, parts[-1], expected):
        return False
    if len(parts) == 1 and unlabelled(expected) == expected:
        parts = [unlabelled(parts[0])]
    if len(parts) > 1 and not quantity(expected) and (len(items(expected)) > 1 or any("=" in x for x in parts)):
        return how.same(" and ".join(parts), expected) or all(how.same(part, expected) for part in parts)
    return all(how.by_value(part, expected) for part in parts[:-1]) and how.same(parts[-1], expected)


def _unit(value: str, unit: str, expected: str) -> str:
    """Returns what a box takes of the text after it: a unit of measure that its one value lacks, a.m. or p.m."""
    if unit.endswith(".m"):
        return unit if clock(value + unit) and clock(expected) else ""
    if unit != "%" and not ((known := unit_of(unit)) and known.powers):
        return ""
    if number := quantity(value):
        return "" if number.form == "percent" or number.unit.powers or not quantity(value + unit) else unit
    return "" if unit == "%" or variables(value) or re.search(r"[,:%<>]", value) else f" [{unit.strip()}]"


def _solves_for_another(how: Comparison, found: FinalAnswer, given: str, expected: str) -> bool:
    """Returns whether one variable is asked for, but the response sets its answer equal to something else."""
    own, name = named(given)[0], named(expected)[0]
    sides, asked = [own, *found.sides] if own else found.sides, name or how.question.unknown
    is_asked = any(same_text(side, asked, {asked}) for side in sides)
    if not sides or not asked or is_asked or quantity(sides[0]) or (name and own):
        return False
    if name:
        return bool(variables(sides[0])) and any(map(is_variable, (name, sides[0])))
    return asked in variables(sides[0]) or sides[0] in how.question.variables
