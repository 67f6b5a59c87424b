"""Compares formulas inside a worker process, whose timeout replaces math-verify's own, which uses signals."""

import logging
import re
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from fractions import Fraction
from functools import lru_cache
from importlib import import_module
from typing import Any

import sympy
from latex2sympy2_extended import NormalizationConfig, latex2sympy
from latex2sympy2_extended.latex2sympy2 import ConversionConfig
from math_verify import verify
from sympy.parsing import sympy_parser

from megatron_dgpo.rewards.grader.answers import Case, grade
from megatron_dgpo.rewards.grader.compare import Comparison
from megatron_dgpo.rewards.grader.forms import is_finished
from megatron_dgpo.rewards.grader.notation import FUNCTIONS
from megatron_dgpo.rewards.grader.numbers import is_rounding

_PARSING = {
    "is_real": True,
    "normalization_config": NormalizationConfig(malformed_operators=True, nits=True, boxed="none"),
    "conversion_config": ConversionConfig(lowercase_symbols=False),
}
_SYMBOLS = re.compile(r"\\(?:frac|cdot|times|div)|(\\[A-Za-z]+|[A-Za-z]|(?<=frac)\d|[\d.]+|\^ ?\{? ?-)")
# The parser reads I as the imaginary unit, and i as a variable.
_IMAGINARY = {sympy.I: sympy.Symbol("I", real=True), sympy.Symbol("i", real=True): sympy.I}


def start() -> Callable[[Case | str], bool | str]:
    """Returns the worker's function. It grades a case, or gives a text's canonical form for majority voting."""
    logging.disable()
    import_module("sympy.physics.units")  # `simplify` would import this later, and the import evaluates text.
    evaluate = sympy_parser.parse_expr

    def numerals_only(text: str, *args: Any, **options: Any) -> Any:
        """Rejects all text but numerals, because SymPy parses any string that reaches it with `eval`."""
        if not re.fullmatch(r"[\d\s.+\-/eE]+", text):
            raise ValueError("text is never evaluated")
        return evaluate(text, *args, **options)

    sympy_parser.parse_expr = numerals_only
    _matches(Comparison(), r"\frac{\sqrt{2}}{x+1}", r"\sqrt{2}/(1+x)")  # Warm up the parser before any timed call.
    return lambda case: _canonical(case) if isinstance(case, str) else grade(case, _matches)


def _matches(how: Comparison, given: str, expected: str) -> bool:
    found, wanted = _parsed(given), _parsed(expected)
    if not (is_equal := _equal(found, wanted, (given, expected) if how.roughly else ())) or not how.finished:
        return is_equal
    # A response restates the question if it is nearer to an equal formula there than to the expected answer.
    question, is_equation, is_reshaped = how.question, isinstance(wanted, sympy.Eq), found.doit() != wanted.doit()
    limit = min(_distance(given, expected) or is_reshaped, _distance(given, "") + 1)
    near = (one for one in question.formulas if ("=" in one if is_equation else _distance(given, one) < limit))
    restates = (is_reshaped or question.asks_for("rewriting")) and any(_equal(_parsed(one), found) for one in near)
    if is_equation and (restates or question.asks_for("form")):  # Rearranging it is the task.
        restates = not any(all(map(_equal, sides, wanted.args)) for sides in (found.args, found.args[::-1]))
    return not restates and is_finished(found, wanted, question)


def _distance(first: str, second: str) -> int:
    """Counts the numbers, letters and functions that only one of two formulas has, wherever they stand."""
    one, other = (Counter(filter(None, _SYMBOLS.findall(text))) for text in (first, second))
    return ((one - other) + (other - one)).total()


def _equal(found: Any, wanted: Any, rounded: tuple[str, ...] = ()) -> bool:
    """Returns whether two formulas have one value. If their texts are given, either may be a rounded decimal."""
    if found is None or wanted is None or found.free_symbols != wanted.free_symbols:
        return False
    if isinstance(found, sympy.Eq) or isinstance(wanted, sympy.Eq):  # math-verify would read only the right side.
        return type(found) is type(wanted) and _same_equation(found, wanted)
    # The values at one point tell most formulas apart at once. math-verify takes any two tiny numbers for equal.
    point = {one: sympy.Rational(37 + 11 * n, 53) for n, one in enumerate(sorted(found.free_symbols, key=str))}
    with suppress(TypeError, ValueError, AttributeError):  # It may be a matrix, a set or an unknown function.
        first, second = (one.doit().evalf(40, subs=point) for one in (found, wanted))
        for text, exact in zip(rounded, (second, first), strict=False):
            if decimal := re.fullmatch(r"-?\d*\.(\d+)", text):
                return is_rounding(Fraction(text), Fraction(str(exact)), len(decimal[1]))
        if abs(second - first) > (1e-5 if found.has(sympy.Float) or wanted.has(sympy.Float) else 1e-25) * abs(second):
            return False
        if not sympy.Tuple(found, wanted).doit().has(sympy.Abs):  # Variables are then taken to be positive.
            positive = {one: sympy.Symbol(one.name, positive=True) for one in point}
            found, wanted = (sympy.expand_func(one.subs(positive)) for one in (found, wanted))
    return bool(found.doit() == wanted.doit() or verify(wanted, found, timeout_seconds=None))


def _same_equation(first: Any, second: Any) -> bool:
    """Returns whether one equation is the other with terms moved across and multiplied by a constant."""
    if not all(isinstance(side, sympy.Expr) and not side.is_Matrix for side in (*first.args, *second.args)):
        return all(map(_equal, first.args, second.args))
    one, other = (sympy.nsimplify(equation.lhs - equation.rhs, rational=True) for equation in (first, second))
    ratio = sympy.simplify(one / other)
    return bool(one.free_symbols and ratio.is_number and ratio.is_finite and ratio != 0)


@lru_cache(maxsize=1024)
def _parsed(text: str) -> Any:
    """Returns the formula's tree as it is written, or None if the text is not one formula."""
    text = re.sub(r"((?<![\w^.])\d+|\)) ?(?=\((?:\d|\\frac))", r"\1 \\cdot ", text)  # 2(3) is no mixed number.
    text = re.sub(rf"(?<![\\A-Za-z])(?=pi\b|(?!sqrt)(?:{FUNCTIONS}))", r"\\", text)
    with suppress(Exception):  # The parser raises plain Exception.
        tree = latex2sympy(text, **_PARSING)
        with sympy.evaluate(False):
            return sympy.sympify(tree, strict=True).xreplace(_IMAGINARY)
    return None


def _canonical(text: str) -> str:
    if not isinstance(value := _parsed(text), sympy.Expr):
        return text if value is None else str(value)
    value = sympy.expand(value.doit())
    return str(value.evalf(12) if value.is_number and not value.is_Rational else value)
