"""Runs math-verify inside a worker process. The worker's timeout replaces math-verify's own, which uses signals."""

import logging
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from functools import lru_cache
from importlib import import_module
from typing import Any

import sympy
from math_verify import LatexExtractionConfig, parse, verify
from sympy.parsing import sympy_parser

from megatron_dgpo.rewards.grader.claims import Claim, Equal, resolve
from megatron_dgpo.rewards.grader.numbers import is_rounding


def start() -> Callable[..., bool | str]:
    logging.disable()
    import_module("sympy.physics.units")  # `simplify` would import this later, and the import evaluates text.
    evaluate = sympy_parser.parse_expr

    def numerals_only(text: str, *args: Any, **options: Any) -> Any:
        """Rejects all text but numerals, because SymPy parses any string that reaches it with `eval`."""
        if not re.fullmatch(r"[\d\s.+\-/eE]+", text):
            raise ValueError("text is never evaluated")
        return evaluate(text, *args, **options)

    sympy_parser.parse_expr = numerals_only
    _equal(Equal(r"\frac{\sqrt{2}}{x+1}", r"\sqrt{2}/(1+x)"))  # Warm up the parser before any timed call.
    return _answer


def _answer(question: Claim | str) -> bool | str:
    """Returns whether a claim holds, or the canonical form of a text for majority voting."""
    return _canonical(question) if isinstance(question, str) else resolve(question, _equal)


def _equal(claim: Equal) -> bool:
    wanted, found = _parsed(claim.expected), _parsed(claim.given)
    if not wanted or not found:
        return False
    pair = wanted[0], found[0]
    if all(isinstance(value, sympy.Eq) for value in pair):
        return _same_equation(*pair)
    if any(isinstance(value, sympy.Eq) for value in pair):  # math-verify would read only its right side.
        return False
    if not all(isinstance(value, sympy.Expr) and value.is_number and value.is_finite for value in pair):
        return not _differ_at_a_point(*pair) and bool(verify(wanted, found, timeout_seconds=None))
    first, second = (value.doit().evalf(40) for value in pair)
    for text, exact in ((claim.given, first), (claim.expected, second)) if claim.roughly else ():
        if (decimal := re.fullmatch(r"-?\d*\.(\d+)", text)) and exact.is_real:
            return is_rounding(Fraction(text), Fraction(str(exact)), len(decimal[1]))
    # math-verify takes any two tiny numbers for equal.
    tolerance = 1e-5 if any(value.has(sympy.Float) for value in pair) else 1e-25
    return bool(abs(second - first) <= tolerance * abs(first) and verify(wanted, found, timeout_seconds=None))


def _differ_at_a_point(*pair: Any) -> bool:
    """Returns whether two formulas differ at one test point, which is much faster than simplifying them."""
    if not all(isinstance(value, sympy.Expr) and not value.is_Matrix for value in pair):
        return False
    symbols = set().union(*(value.free_symbols for value in pair))
    names = sorted({str(symbol).lower() for symbol in symbols})
    point = {symbol: sympy.Rational(37 + 11 * names.index(str(symbol).lower()), 53) for symbol in symbols}
    with suppress(TypeError, ValueError, OverflowError, AttributeError):  # For example, a function is unknown.
        first, second = (complex(value.evalf(20, subs=point)) for value in pair)
        return abs(first - second) > 1e-4 * (1 + abs(first))
    return False


def _same_equation(first: Any, second: Any) -> bool:
    """Returns whether one equation is the other with terms moved across and multiplied by a constant."""
    if all(verify(one, other, timeout_seconds=None) for one, other in zip(first.args, second.args, strict=True)):
        return True
    if not all(isinstance(side, sympy.Expr) and not side.is_Matrix for side in (*first.args, *second.args)):
        return False
    one, other = (sympy.nsimplify(equation.lhs - equation.rhs, rational=True) for equation in (first, second))
    ratio = sympy.simplify(one / other)
    return bool(one.free_symbols and ratio.is_number and ratio.is_finite and ratio != 0)


@lru_cache(maxsize=1024)
def _parsed(text: str) -> list[Any]:
    # The parser would take 2(3) for a mixed number, and make it 5.
    text = re.sub(r"((?<![\w^.])\d+|\)) ?(?=\((?:\d|\\frac))", r"\1 \\cdot ", text)
    # Only the whole text counts. By default math-verify would go on to try any number or formula inside it.
    config = LatexExtractionConfig(boxed_match_priority=0)
    # Its list of units has single letters, which would make 3t equal 3.
    config = replace(config, normalization_config=replace(config.normalization_config, units=False))
    options = {"fallback_mode": "no_fallback", "extraction_mode": "first_match", "parsing_timeout": None}
    return parse(f"\\boxed{{{text}}}", [config], **options)


def _canonical(text: str) -> str:
    for value in _parsed(text):
        if not isinstance(value, sympy.Expr):
            return str(value)
        value = sympy.expand(value.doit())
        return str(value.evalf(12) if value.is_number and not value.is_Rational else value)
    return text
