"""Compares two answers. Their structure is compared here, and only single formulas go to the algebra.

math-verify is too lenient about structure: it reads only the right side of an equation, and takes a time for a
quotient and a word for a product of letters.
"""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from megatron_dgpo.rewards.grader import notation
from megatron_dgpo.rewards.grader.notation import RELATION, bracketed, clock, items, named, region, split, variables
from megatron_dgpo.rewards.grader.numbers import Quantity, plain, quantity, same_quantity
from megatron_dgpo.rewards.grader.question import Question, is_code
from megatron_dgpo.rewards.grader.sentences import is_mathematics, stated_reply, stated_value, without_boilerplate
from megatron_dgpo.rewards.grader.texts import are_expressions, same_text
from megatron_dgpo.rewards.grader.units import Unit, opposed, unit_of

_MAX_DEPTH = 8  # This limits how deeply lists and tuples may nest.
_UNIT = re.compile(r"(?<=[^\s,=+-])(?:(?: (?:[a-z]{4,}|cm|mm|km|kg|eV|Hz|m/s)){1,3}(?: ?\^\{?[23]\}?)?| \[[^\[]+\])$")
_BY = r"\\times|\u00d7|\bby\b|(?<=[\d ])x(?= ?\d)"
# A finished formula has no more of these operations than the expected one.
_OPERATIONS = re.compile(
    r"\\(?:int|sum|prod|lim|det|gcd|lcm|cap|begin)(?![a-z])|vmatrix|\\frac\{(?:d|\\partial)[^{}]*\}\{(?:d|\\partial)"
    r"|binom ?\{?\d+\}?\{?\d|\d ?\\choose|\|_|e\^\{?(?:0(?!\.)|[^{}]*\\ln)|matrix\} ?\^"
)
_SET = re.compile(r"^\\\{|\\pm|\bor\b|\u6216|\b(\w) ?=.*\b\1 ?=")


class NeedsAlgebra(Exception):
    """The verdict depends on a comparison of formulas, which is slow enough to need a worker process."""


class Comparison(NamedTuple):
    """Says how to compare two `plain` answers."""

    question: Question = Question()
    algebra: "Callable[[Comparison, str, str], bool] | None" = None
    finished: bool = True
    """If this is false, only the value counts, as for a step of a calculation."""
    roughly: bool = False
    """True if a value rounded to a few digits also counts, as when a response restates its own answer."""
    depth: int = 0

    def by_value(self, given: str, expected: str, roughly: bool = False) -> bool:
        return self._replace(finished=False, roughly=roughly or self.roughly).same(given, expected)

    def same(self, given: str, expected: str) -> bool:
        if not given or not expected or self.depth > _MAX_DEPTH:
            return False
        if same_text(given, expected, self.question.variables if given.lower() == expected.lower() else set()):
            return True
        if opposed(given, expected):
            return False
        if (value := quantity(given)) and (wanted := quantity(expected)):
            return _numbers(self, value, wanted) and not is_code(expected, self.question.text)
        deeper = self._replace(depth=self.depth + 1)
        # Each rule returns None if it does not apply to these answers.
        for rule in (_sentence, _times, _regions, _lists, _equations, _tuples, _ratios, _dimensions):
            if (verdict := rule(deeper, given, expected)) is not None:
                return verdict
        return _formulas(self, given, expected)

    def in_order(self, found: Sequence[str], wanted: Sequence[str]) -> bool:
        return len(found) == len(wanted) and all(map(self.same, found, wanted))


plainly_same = Comparison(algebra=lambda *_: False).same
"""Returns whether two answers are the same without any algebra."""


def _numbers(how: Comparison, given: Quantity, expected: Quantity) -> bool:
    """Compares two numbers. The form counts if the question names it, or if changing the form is the whole task."""
    question = how.question
    if given.form == "percent" and question.asks_for("percent"):
        expected = expected._replace(form="percent")
    if [power for _, power in given.unit.powers] == [1] and not expected.unit.words and how.finished:
        expected = expected._replace(unit=question.unit)
    if not (is_equal := same_quantity(given, expected, how.roughly)) or not how.finished:
        return is_equal
    is_other_form = given.form != expected.form and (expected.form != "percent" or given.value != expected.value)
    is_other_unit = given.unit.powers and expected.unit.powers and given.unit.size != expected.unit.size
    is_unreduced = expected.is_reduced and not given.is_reduced
    differences = {expected.form: is_other_form, "unit": is_other_unit, "simplest": is_unreduced}
    unmet = [demand for demand, differs in differences.items() if differs]
    is_copied = unmet and question.asks_for("rewriting") and given in map(quantity, question.formulas)
    if is_copied or any(map(question.asks_for, unmet)):
        return False
    # An unreduced fraction is a division left undone if it is whole, or the quotient of two of the question's numbers.
    terms = set(map(int, re.findall(r"[1-9]\d{0,99}", question.text.replace(",", "")))) if is_unreduced else set()
    is_whole = given.form == "fraction" and given.value.denominator == 1
    return not (is_unreduced and question.text and (is_whole or any(abs(given.value) * one in terms for one in terms)))


def _sentence(how: Comparison, given: str, expected: str) -> bool | None:
    inner = without_boilerplate(given)
    if re.fullmatch(r"(?i:true|false|yes|no|[TF])", expected):
        inner = stated_reply(inner) or inner
    aside = re.fullmatch(r"(.+?) \((?:or )?([^()]+)\)", inner)
    if aside and aside[1] != aside[2] and quantity(aside[1]) and quantity(aside[2]):  # "1/4 (25%)"
        inner = f"{aside[1]} or {aside[2]}"
    is_value = quantity(given) or named(given)[0]
    if inner == given and not is_value and (quantity(expected) or is_mathematics(expected) or clock(expected)):
        value = stated_value(given)
        inner = value if value and given not in plain(how.question.text) else given  # A copy states nothing.
    return None if inner == given else how.same(inner, expected)


def _times(how: Comparison, given: str, expected: str) -> bool | None:
    first, second = clock(named(given)[1]), clock(expected)
    if first and second:
        return bool(first[0] & second[0]) and first[1] == second[1] and {first[2], second[2]} != {"a", "p"}
    # It may still be a ratio, but only as it stands and in lowest terms: 5:12 is 5/12, while 2:30 is not 1/15.
    one, other = (quantity(re.sub(r"(?<=\d) ?: ?", "/", text)) for text in (named(given)[1], expected))
    return bool(one and one == other and one.is_reduced) if first or second else None


def _regions(how: Comparison, given: str, expected: str) -> bool | None:
    if not (first := region(given)) or not (second := region(expected)):
        return None
    notations = {bool(re.search(r"[<>]|\\[lgn]eq?(?![a-z])", text)) for text in (given, expected)}
    if len({first[0], second[0]} - {""}) > 1 or (len(notations) > 1 and how.question.asks_for("notation")):
        return False
    return _paired(first[1], second[1], lambda one, other: one[0] == other[0] and how.in_order(one[1:], other[1:]))


def _lists(how: Comparison, given: str, expected: str) -> bool | None:
    wanted = [expected] if quantity(expected) else items(expected)
    found = [given] if len(wanted) == 1 and quantity(given) else items(given)
    if (found, wanted) == ([given], [expected]):
        return None
    if len(rows := split(expected, ";")) > 1 and ("," in rows[0] or re.search(r"(?:^|; ?)0\d", expected)):
        return "," in rows[0] and how.in_order(split(given, ";"), rows)  # These are the rows of a grid.
    if len(found) == 1 or len(wanted) == 1:
        if point := notation.coordinates(found) or notation.coordinates(wanted):  # x = 1, y = 2 is the point (1, 2).
            as_tuple = f"({', '.join(point)})"
            return how.same(as_tuple, expected) if found[1:] else how.same(given, as_tuple)
        # Several values for one answer are a hedge, unless all are forms of it. "3 and 3" is still two values.
        is_restated = len(split(given, r",? or |\u6216")) == len(found) or len(found) == 1
        return is_restated and all(_steps(how, found, one) for one in wanted)
    if notation.coordinates(wanted):  # Without their names, the values of x and y are told apart only by their order.
        is_set = all(named(one)[0] for one in found)
    elif _SET.search(expected) or not how.question.text:
        is_set = any(_SET.search(text) or " and " in text for text in (given, expected))
    else:
        demands = ("all", "points") if expected.startswith("(") else ("all",)
        are_solutions = " and " in expected or how.question.unknown or any(map(how.question.asks_for, demands))
        is_set = bool(are_solutions) and not how.question.asks_for("order")
    return _paired(found, wanted, how.same) if is_set else how.in_order(found, wanted)


def _equations(how: Comparison, given: str, expected: str) -> bool | None:
    (name, value), (wanted_name, wanted) = named(given), named(expected)
    if len(sides := split(wanted, "=")) > 1:
        if not any(map(variables, sides)):  # The expected answer shows its working.
            return how.same(given, sides[-1])
        return len(split(given, "=")) > 1 and _formulas(how, given, expected)
    if wanted_name and "=" in given and not same_text(name, wanted_name, {name, wanted_name}):
        if variables(wanted) and not quantity(wanted):  # It may be the same curve, rearranged.
            return _formulas(how, given, expected)
        if name:
            return False
    if name or (wanted_name and len(split(given, "=")) == 1):
        return how.same(value, wanted)
    steps = [step for step in split(given, r"=|\\approx") if step]
    return None if steps == [given] else _steps(how, steps, wanted, rounded="\\approx" in given)


def _steps(how: Comparison, steps: Sequence[str], expected: str, rounded: bool = False) -> bool:
    """Returns whether every step has the expected value, which the 7x of 7x = 12 has not, and one is finished."""
    return any(how.same(x, expected) for x in steps[::-1]) and all(how.by_value(x, expected, rounded) for x in steps)


def _tuples(how: Comparison, given: str, expected: str) -> bool | None:
    if not (first := bracketed(given)) or not (second := bracketed(expected)):
        return None
    # Beyond two entries there is no interval, and the kind of bracket means nothing.
    return (first[0] == second[0] or len(first[1]) > 2) and how.in_order(first[1], second[1])


def _ratios(how: Comparison, given: str, expected: str) -> bool | None:
    """Compares ratios as the fractions that their terms make with the last one."""
    both = [split(text, ":") for text in (given, expected)]
    if not any(len(terms) > 1 and all(re.fullmatch(r"[1-9]\d*", one) for one in terms) for terms in both):
        return how.in_order(*both) if len(both[1]) > 2 and is_mathematics(expected) else None
    return how.in_order(*([f"{one}/{terms[-1]}" for one in terms[:-1]] or terms for terms in both))


def _dimensions(how: Comparison, given: str, expected: str) -> bool | None:
    """Compares 7 x 12 side by side. It is no product, unless the question asks for factors."""
    sides = split(expected, _BY)
    is_product = len(sides) < 2 or sides[0] == "0" or quantity(expected) or how.question.asks_for("factors")
    if is_product or not (all(map(quantity, sides)) or how.question.asks_for("dimensions")):
        return None
    return how.in_order(split(given, rf"{_BY}|\\cdot|\*"), sides)


def _formulas(how: Comparison, given: str, expected: str) -> bool:
    is_undone = quantity(expected) or (RELATION.search(given) and region(expected))  # 4 + 5 for 9, 2x < 6 for x < 3
    if how.finished and (is_undone or len(_OPERATIONS.findall(given)) > len(_OPERATIONS.findall(expected))):
        return False
    (given, unit), (expected, wanted_unit) = _bare(given), _bare(expected)
    if not unit.agrees(wanted_unit) or (unit.powers and wanted_unit.powers and unit.size != wanted_unit.size):
        return False
    if re.search(r"\b[Cc](?![A-Za-z])", expected) and how.question.asks_for("constant"):  # Its name is arbitrary.
        given, expected = (re.sub(r"(?<![\\A-Za-z])C", "c", text) for text in (given, expected))
    known = set() if how.question.asks_for("order") else how.question.variables
    if (is_same := same_text(given, expected, known)) or not are_expressions(given, expected, known):
        return is_same
    if not how.algebra:
        raise NeedsAlgebra
    return how.algebra(how, given, expected)


def _bare(text: str) -> tuple[str, Unit]:
    """Splits a formula from its unit. Only a long word is a unit here, since a short one may be a product."""
    if number := quantity(text):  # The algebra may treat a decimal as rounded.
        is_decimal = number.decimal is not None and 1e-4 < abs(number.value) < 1e6
        return f"{'-' if number.value < 0 else ''}{number.decimal:f}" if is_decimal else str(number.value), number.unit
    words = _UNIT.search(text)
    unit = unit_of(words[0]) if words else None
    return (text[: words.start()] if words and unit else text).removesuffix("%").strip(), unit or Unit()


def _paired(found: Sequence, wanted: Sequence, same: Callable[..., bool]) -> bool:
    """Returns whether each member has a match of its own, in any order. So 1, 1, 2 differs from 1, 2, 2."""
    left = list(wanted)
    for one in found:
        if (match := one if one in left else next((other for other in left if same(one, other)), None)) is None:
            return False
        left.remove(match)
    return not left
