"""Compares two answers. Their structure is compared here, and only single expressions go to math-verify.

math-verify is too lenient about structure: it reads only the right side of an equation, and takes a time for a
quotient and a word for a product of letters.
"""

import re
from collections.abc import Sequence
from fractions import Fraction
from itertools import pairwise
from math import gcd

from megatron_dgpo.rewards.grader.claims import Claim, Equal, all_of, any_of
from megatron_dgpo.rewards.grader.notation import (
    RELATION,
    Interval,
    bracketed,
    clock,
    date,
    has_variable,
    is_variable,
    items,
    named,
    region,
    split,
)
from megatron_dgpo.rewards.grader.numbers import Quantity, percent_scales, plain, quantity, same_quantity, unit_of
from megatron_dgpo.rewards.grader.sentences import is_mathematics, stated_reply, stated_value, without_boilerplate
from megatron_dgpo.rewards.grader.texts import ROW, are_expressions, same_text
from megatron_dgpo.rewards.grader.units import opposed

_MAX_DEPTH = 8  # This limits how deeply lists and tuples may nest.
_TRUTH = re.compile(r"true|false|yes|no|[TF]", re.IGNORECASE)
# A list of truth values, moves or rows is a sequence, while other lists are sets of solutions.
_IN_A_SEQUENCE = re.compile(rf"(?i:{_TRUTH.pattern}|up|down|left|right|north|south|east|west)|[UDLR]|\[.*\]")
_UNIT = re.compile(r"(?<=[^\s,=+-])(?:(?: (?:[a-z]{4,}|cm|mm|km|kg|eV|Hz|m/s)){1,3}(?: ?\^\{?[23]\}?)?| \[[^\[]+\])$")
_UPRIGHT = re.compile(r"(?:(?<=[\d}])|(?<=\\pi))(?: |~|\\[ ,;]){0,3}\\(?:text|mathrm|mbox) ?\{")


def plain_with_units(text: str) -> str:
    """Normalises an answer as `plain` does, but keeps the difference between a unit and a variable.

    A number with a LaTeX dollar sign becomes "5 dollars". After a LaTeX value, a unit in a text command is put in
    square brackets. A bare final letter after a fraction is a variable.
    """
    if "\\" not in text:
        return plain(text)
    whole = plain(re.sub(r"(\\[dt]?frac\{\d+\}\{\d+\}) ([A-Za-z])(?=[\s$.]*$)", r"\1\2", text))
    if "\\$" in text and re.fullmatch(r"-?[\d.,]+", whole):
        return f"{whole} dollars"
    if (upright := _UPRIGHT.search(text)) and not quantity(whole):
        value, unit = plain(text[: upright.start()]), plain(text[upright.start() :])
        if "\\" in value and (known := unit_of(f" {unit}")) and known.powers:
            return f"{value} [{unit}]"
    return whole


def same(given: str, expected: str, roughly: bool = False, depth: int = 0) -> Claim:
    """Compares two `plain` answers. `roughly` allows rounding to a few digits, as when a response restates itself."""
    if not given or not expected or depth > _MAX_DEPTH:
        return False
    if same_text(given, expected):
        return True
    if opposed(given, expected):
        return False
    value, wanted = quantity(given), quantity(expected)
    if value and wanted:  # A capital shows a name, not a unit: 3 March is not 3 April.
        names = [re.findall(r" ([A-Za-z]+)", text.lower()) for text in (given, expected)]
        is_named = not wanted.unit.powers and names[0] and re.search(r" [A-Z]", expected)
        return (not is_named or names[0] == names[1]) and same_quantity(value, wanted, roughly)
    # Each rule returns None if it does not apply to these answers.
    for rule in (_sentence, _times, _regions, _lists, _equations, _tuples, _ratios):
        if (claim := rule(given, expected, roughly, depth + 1)) is not None:
            return claim
    return _expressions(given, expected, roughly)


def _sentence(given: str, expected: str, roughly: bool, depth: int) -> Claim | None:
    inner = without_boilerplate(given)
    if _TRUTH.fullmatch(expected):
        inner = stated_reply(inner) or inner
    aside = re.fullmatch(r"(.+?) \((?:or )?([^()]+)\)", inner)
    if aside and aside[1] != aside[2] and quantity(aside[1]) and quantity(aside[2]):  # "1/4 (25%)"
        inner = f"{aside[1]} or {aside[2]}"
    is_value = quantity(given) or named(given)[0]
    if inner == given and not is_value and (quantity(expected) or is_mathematics(expected) or clock(expected)):
        inner = stated_value(given) or given
    return None if inner == given else same(inner, expected, roughly, depth)


def _times(given: str, expected: str, roughly: bool, depth: int) -> Claim | None:
    first, second = clock(named(given)[1]), clock(expected)
    if first and second:
        return first.agrees(second)
    if not first and not second:
        return None
    # It may still be a ratio, but only as it stands and in lowest terms: 5:12 is 5/12, while 2:30 is not 1/15.
    time, other = (named(given)[1], expected) if first else (expected, given)
    terms, value = re.fullmatch(r"([1-9]\d?) ?: ?([1-9]\d)", time), quantity(other)
    if not terms or not value or value.decimal is not None or gcd(int(terms[1]), int(terms[2])) > 1:
        return False
    return value.value == Fraction(int(terms[1]), int(terms[2]))


def _regions(given: str, expected: str, roughly: bool, depth: int) -> Claim | None:
    if not re.search(rf"{RELATION.pattern}|\\cup|inf|\\mathbb", f"{given} {expected}"):
        return None
    first, second = region(given), region(expected)
    if not first or not second:
        return None
    if first[0] and second[0] and first[0] != second[0]:
        return False

    def agree(one: Interval, other: Interval) -> Claim:
        return one.brackets == other.brackets and _in_order(one[1:], other[1:], roughly, depth)

    return _paired([[agree(one, other) for other in second[1]] for one in first[1]])


def _lists(given: str, expected: str, roughly: bool, depth: int) -> Claim | None:
    wanted = [expected] if quantity(expected) else items(expected)
    found = [given] if len(wanted) == 1 and quantity(given) else items(given)
    if (found, wanted) == ([given], [expected]):
        return None
    is_grid = len(rows := split(expected, ";")) > 1 and any(len(split(row, ",")) > 1 for row in rows)
    is_grid |= bool(re.fullmatch(r"\w\w+(?:; ?\w\w+)+", expected)) and len(set(map(len, rows))) == 1  # XO;OX
    if is_grid or any(ROW.fullmatch(one) and not quantity(one) for one in wanted):
        return False  # The rows of a grid have an order, and their text has already been compared.
    if len(found) == 1 or len(wanted) == 1:
        for members, other in ((found, expected), (wanted, given)):
            if (point := _coordinates(members)) and (entries := bracketed(named(other)[1])):
                return _in_order(point, entries[1], roughly, depth)
        # Several values for one answer are a hedge, unless all are forms of it. "3 and 3" is still two values.
        if len(found) > 1 and len(split(given, r",? or |\u6216")) != len(found):
            return False
        return all_of(same(one, other, roughly, depth) for one in found for other in wanted)
    # Without their names, the values of x and y are told apart only by their order.
    unnamed = _coordinates(wanted) and not any(named(one)[0] for one in found)
    repeats_words = len(set(wanted)) < len(wanted) and all(map(str.isalpha, wanted))
    if unnamed or len(rows) > 1 or repeats_words or all(map(_IN_A_SEQUENCE.fullmatch, wanted)):
        return _in_order(found, wanted, roughly, depth)
    if len(found) != len(wanted):
        return False
    for one in list(found):  # Each member is matched once, so that 1, 1, 2 differs from 1, 2, 2.
        matches = (other for other in wanted if same(one, other, roughly, depth) is True)
        if (match := one if one in wanted else next(matches, None)) is not None:
            found.remove(one)
            wanted.remove(match)
    return not found or _paired([[same(one, other, roughly, depth) for other in wanted] for one in found])


def _coordinates(members: list[str]) -> list[str] | None:
    """Returns the values of `y = 2, x = 1` in the order of their names, if each has a name of its own."""
    pairs = dict(map(named, members))
    if len(members) < 2 or len(pairs) < len(members) or not all(map(is_variable, pairs)):
        return None
    return [pairs[name] for name in sorted(pairs, key=lambda name: (name.startswith("\\"), name))]


def _equations(given: str, expected: str, roughly: bool, depth: int) -> Claim | None:
    if not re.search(r"=|\\approx", given + expected):
        return None
    (name, value), (wanted_name, wanted) = named(given), named(expected)
    if len(sides := split(wanted, "=")) > 1:
        if not any(map(has_variable, sides)):  # The expected answer shows its working.
            return same(given, sides[-1], roughly, depth)
        return len(split(given, "=")) > 1 and _expressions(given, expected, roughly)
    if name and wanted_name and not same_text(name, wanted_name):
        return has_variable(wanted) and not quantity(wanted) and _expressions(given, expected, roughly)
    if name or (wanted_name and len(split(given, "=")) == 1):
        return same(value, wanted, roughly, depth)
    if wanted_name and has_variable(wanted) and not quantity(wanted):  # It may be the same curve, rearranged.
        return _expressions(given, expected, roughly)
    steps = split(given, "=")
    if len(steps) > 1:  # Each step of a calculation must equal the answer, which 7x in "7x = 12" does not.
        return all_of(same(re.sub(r"(?<=\d)-", " - ", step), wanted, roughly, depth) for step in steps)
    steps = [step for step in split(given, r"\\approx") if step]
    if steps == [given]:
        return None
    agree = all_of(same(one, other, True, depth) for one, other in pairwise(steps))
    return all_of([agree, any_of(same(step, wanted, roughly, depth) for step in steps)])


def _tuples(given: str, expected: str, roughly: bool, depth: int) -> Claim | None:
    first, second = bracketed(given), bracketed(expected)
    if not first or not second:
        return None
    # Beyond two entries there is no interval, and the kind of bracket means nothing.
    return (first[0] == second[0] or len(first[1]) > 2) and _in_order(first[1], second[1], roughly, depth)


def _ratios(given: str, expected: str, roughly: bool, depth: int) -> Claim | None:
    first, second = split(given, ":"), split(expected, ":")
    if max(len(first), len(second)) < 3:
        return None
    quotients = ([f"({term})/({terms[0]})" for term in terms[1:]] for terms in (first, second))
    is_code = clock(given) or re.search(r"(?<![\\\w])[A-Za-z]{2}", expected)
    return not is_code and _in_order(next(quotients), next(quotients), roughly, depth)


def _expressions(given: str, expected: str, roughly: bool) -> Claim:
    value, wanted = quantity(given), quantity(expected)
    scales = percent_scales(given.endswith("%"), expected.endswith("%"), wanted.value if wanted else None)
    (given, unit), (expected, wanted_unit) = _bare(given, value), _bare(expected, wanted)
    measured = [found for text in (unit, wanted_unit) if (found := unit_of(text)) and found.powers]
    if len(set(measured)) > 1:
        return False
    if same_text(given, expected):
        return Fraction(1) in scales
    if not are_expressions(given, expected, roughly):
        return date(given) is not None and date(given) == date(expected)
    return any_of(Equal(given if by == 1 else f"({given}) \\cdot ({by})", expected, roughly) for by in scales)


def _bare(text: str, value: Quantity | None) -> tuple[str, str]:
    """Splits an expression from its unit. Only a long word is a unit here, since a short one may be a product."""
    words = _UNIT.search(text)
    unit = words[0] if words and unit_of(words[0]) is not None else ""
    if value is None:
        return text.removesuffix(unit).removesuffix("%").strip(), unit
    if value.decimal is not None and 1e-4 < abs(value.value) < 1e6:  # math-verify may treat it as rounded.
        return format(value.decimal.copy_sign(-1 if value.value < 0 else 1), "f"), unit
    return str(value.value), unit


def _in_order(found: Sequence[str], wanted: Sequence[str], roughly: bool, depth: int) -> Claim:
    return len(found) == len(wanted) and all_of(same(*pair, roughly, depth) for pair in zip(found, wanted, strict=True))


def _paired(table: list[list[Claim]]) -> Claim:
    """Returns whether the table is square, and each row and each column has a match."""
    return len(table) == len(table[0]) and all_of(map(any_of, [*table, *zip(*table, strict=True)]))
